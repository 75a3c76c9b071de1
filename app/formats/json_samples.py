"""JSON and NDJSON samples."""

import contextlib
import re
from typing import TypeAlias

import msgspec

from app.errors import InvalidInput, LimitExceeded, OgiveError, shown
from app.formats._scan import scan
from app.formats.batch import Batch
from app.formats.json_errors import check_depth, check_repeats, explain
from app.series.identity import series_key
from app.series.times import parse_time

# From a name and its labels, as they were written, to the series key.
KeyCache: TypeAlias = dict[tuple[str, bytes] | bytes, bytes]
_LONGEST_CACHED = 512
_ARRAY = re.compile(rb"\s*\[")


class Sample(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    name: str
    # Left as written: most requests repeat series, and a cache hit then needs no dictionary.
    labels: msgspec.Raw = msgspec.Raw(b"null")
    value: float | None = None
    values: list[float] | None = None
    weight: float | None = None
    weights: list[float] | None = None
    timestamp: float | str | None = None


_one = msgspec.json.Decoder(Sample)
_many = msgspec.json.Decoder(list[Sample])
_name = msgspec.json.Decoder(str)
_time = msgspec.json.Decoder(float | str)
_labels = msgspec.json.Decoder(dict[str, str] | None)


def decode_json(body: bytes, batch: Batch, keys: KeyCache) -> None:
    """Fill the batch from UTF-8 JSON: a sample, an array of them, or one a line. The caller bounds `keys`."""

    def key_of(name: bytes, labels: bytes) -> bytes:
        return series_key(_name.decode(name), _decode_labels(labels, batch), batch.limits)

    def time_of(text: bytes) -> float:
        batch.check_time(timestamp := parse_time(_time.decode(text)))
        return timestamp

    try:
        scanned = scan(body, keys, key_of, time_of)
    except (OgiveError, ValueError, msgspec.MsgspecError):
        scanned = None
    if scanned:
        batch.rows += scanned[0]
        batch.accepted += scanned[1]
    else:
        decode_any_json(body, batch, keys)


def decode_any_json(body: bytes, batch: Batch, keys: KeyCache) -> None:
    """The general decoder, which defines what is valid and says what is not."""
    is_array = bool(_ARRAY.match(body))
    try:
        samples = _many.decode(body) if is_array else _one.decode_lines(body)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        check_depth(body, batch.limits.max_json_depth)
        raise explain(body, error, Sample, is_array) from None
    if not samples and not is_array:
        raise InvalidInput('the body is empty; send a sample such as {"name": "latency", "value": 12.5}')
    for number, sample in enumerate(samples, 1):
        try:
            _add(sample, batch, keys)
        except OgiveError as error:
            if len(samples) > 1:
                error.message = f"sample {number}: {error.message}"
            raise
    if body.count(b'"value"') + body.count(b'"values"') > len(samples):
        check_depth(body, batch.limits.max_json_depth)
        check_repeats(body, "a sample")


def _add(sample: Sample, batch: Batch, keys: KeyCache) -> None:
    written = (sample.name, bytes(sample.labels))
    if (key := keys.get(written)) is None:
        key = series_key(sample.name, _decode_labels(written[1], batch), batch.limits)
        if len(written[1]) <= _LONGEST_CACHED:
            keys[written] = key
    timestamp = None
    if sample.timestamp is not None:
        try:
            timestamp = parse_time(sample.timestamp)
        except ValueError as error:
            raise InvalidInput(f"timestamp: {error}") from None

    if (sample.value is None) == (sample.values is None):
        got = "neither" if sample.value is None else "both"
        raise InvalidInput(f"expected either `value`, a number, or `values`, a list of numbers; got {got}")
    if sample.weight is not None and sample.weights is not None:
        raise InvalidInput("expected either `weight` or `weights`; got both")
    if sample.value is not None and sample.weights is None:
        batch.add_one(key, sample.value, sample.weight, timestamp)
        return
    values = sample.values if sample.value is None else [sample.value]
    assert values is not None
    weights = sample.weights if sample.weight is None else [sample.weight] * len(values)
    batch.add(key, values, weights, timestamp)


def _decode_labels(text: bytes, batch: Batch) -> dict[str, str]:
    # Each label has four quotes of its own. Counting them spares a dictionary that is sure to be refused.
    if len(text) > _LONGEST_CACHED:
        count = (text.count(b'"') - text.count(b'\\"')) // 4 - text.count(b'""')
        if count > (limit := batch.limits.max_labels):
            raise LimitExceeded("max_labels", f"labels: at most {limit} a series, got {count} or more")
    try:
        labels = _labels.decode(text) or {}
    except (msgspec.MsgspecError, UnicodeError, RecursionError):
        check_depth(text, batch.limits.max_json_depth, outer=1)
    else:
        if text.count(b'"') > 4 * len(labels):
            check_repeats(text, "labels")
        return labels
    with contextlib.suppress(msgspec.MsgspecError, UnicodeError):
        for label, value in msgspec.json.decode(text, type=dict[str, msgspec.Raw]).items():
            if not bytes(value).startswith(b'"'):
                got = shown(bytes(value))
                raise InvalidInput(
                    f"labels: the value of {shown(label)} must be a string in quotes, got {got}"
                )
    raise InvalidInput(
        f'labels: expected an object of UTF-8 strings, such as {{"host": "a"}}, got {shown(text)}'
    )
