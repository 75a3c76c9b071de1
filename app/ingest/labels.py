"""The rules that change a series' labels on its way in."""

from collections.abc import Callable

from app.formats.batch import Batch
from app.series.identity import SEPARATOR, name_of

# OpenTelemetry's SDKs mark their own overflow series in the same way.
OVERFLOW_LABEL = "otel.metric.overflow"
# The cache starts anew at this size, since a dropped label may have endless values.
_CACHED_KEYS = 200_000


def overflow_key(name: bytes) -> bytes:
    return SEPARATOR.join((name, OVERFLOW_LABEL.encode(), b"true"))


def dropping(labels: str) -> Callable[[bytes], bytes] | None:
    """From a key to that key without the comma-separated labels; None if there are none."""
    dropped = {label.strip().encode() for label in labels.split(",")} - {b""}
    known: dict[bytes, bytes] = {}

    def without(key: bytes) -> bytes:
        if (shorter := known.get(key)) is None:
            if len(known) >= _CACHED_KEYS:
                known.clear()
            fields = key.split(SEPARATOR)
            pairs = zip(fields[1::2], fields[2::2], strict=True)
            kept = (text for pair in pairs if pair[0] not in dropped for text in pair)
            shorter = known[key] = SEPARATOR.join((name_of(key), *kept))
        return shorter

    return without if dropped else None


def rekey(batch: Batch, rule: Callable[[bytes], bytes]) -> None:
    """Give each row and exemplar the key that the rule gives. Rows that then share a key merge later."""
    batch.rows = [(rule(key), values, weights, time) for key, values, weights, time in batch.rows]
    batch.exemplars = [(rule(key), value, time, trace) for key, value, time, trace in batch.exemplars]
