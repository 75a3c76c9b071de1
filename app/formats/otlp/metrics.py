"""Histogram points as digests. Cumulative ones are handed back, as they need their stream's last point."""

import hashlib
import math
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.metrics.v1 import metrics_pb2

from app.errors import InvalidInput, LimitExceeded, OgiveError
from app.formats.batch import Batch
from app.formats.otlp import wire
from app.formats.otlp.attributes import LabelRules, texts_of, trace_id_text
from app.formats.otlp.histogram import LARGEST, Explicit, Exponential, Histogram, Side
from app.formats.otlp.rejections import Rejections
from app.formats.otlp.spread import to_digest

NANOSECONDS = 1_000_000_000
_DELTA = (metrics_pb2.AGGREGATION_TEMPORALITY_DELTA, "AGGREGATION_TEMPORALITY_DELTA")
_CUMULATIVE = (metrics_pb2.AGGREGATION_TEMPORALITY_CUMULATIVE, "AGGREGATION_TEMPORALITY_CUMULATIVE")
_NO_RECORDED_VALUE = metrics_pb2.DATA_POINT_FLAGS_NO_RECORDED_VALUE_MASK
_IGNORED = ("sum", "gauge", "summary")
_LONGEST_UNIT = 63  # the most that OpenTelemetry's API allows
# Prometheus and the SDKs stay under a thousand buckets. Each costs time on the event loop.
_MOST_BUCKETS = 16_384
# More real points than a body of the default size holds. Empty ones are far smaller, and as slow to read.
_MOST_POINTS = 200_000
_LARGEST_COUNT = 2**53  # up to which a double counts exactly


class Exemplar(NamedTuple):
    value: float
    time: int  # Unix nanoseconds
    trace_id: str


@dataclass(frozen=True, slots=True)
class Point:
    key: bytes
    name: str
    unit: str
    start: int  # Unix nanoseconds; 0 if the sender doesn't know
    time: int
    histogram: Histogram
    exemplars: list[Exemplar]
    # Hashes of all that the sender says about the resource, and about the stream within it.
    # Labels would not do: the streams of many processes share one series.
    resource: bytes
    stream: bytes

    def add_to(self, batch: Batch, histogram: Histogram, after: int = 0) -> None:
        """Add the part of this point that is new after a time. Raises an OgiveError."""
        phase = (zlib.crc32(b"%b%b%d" % (self.resource, self.stream, self.time)) + 0.5) / 2**32
        digest, second = to_digest(histogram, phase), self.time // NANOSECONDS
        if not digest.count:
            return
        batch.add_digest(self.key, digest, second)
        if self.unit:
            batch.units[self.name] = self.unit
        for value, time, trace_id in self.exemplars:
            # Some SDKs repeat an exemplar in every cumulative point until another replaces it.
            if not 0 < time <= after:
                batch.add_exemplar(self.key, value, trace_id, second)


@dataclass(slots=True)
class Remainder:
    """What a request holds beside the rows that went into the batch."""

    points: int = 0  # of histograms, of either temporality
    cumulative: list[Point] = field(default_factory=list)
    ignored: Counter[str] = field(default_factory=Counter)  # points, by kind
    rejections: Rejections = field(default_factory=Rejections)


class _Origin(NamedTuple):
    """What the points of one resource and scope share."""

    labels: dict[str, str]
    resource: bytes
    scope: bytes


def decode_metrics(rules: LabelRules, body: bytes, encoding: str, batch: Batch) -> Remainder:
    """Add a row for each valid delta point. Raises an OgiveError if the body can't be read."""
    remainder = Remainder()
    with wire.reading(body, "metrics", encoding):
        is_json = encoding == wire.JSON
        request = (
            wire.parse_json(body, "metrics") if is_json else ExportMetricsServiceRequest.FromString(body)
        )
        for block in request.resource_metrics:
            _add_resource(block, rules, batch, remainder)
    return remainder


def _add_resource(block: Any, rules: LabelRules, batch: Batch, remainder: Remainder) -> None:
    labels, identity = rules.of_resource(block.resource), _hash(texts_of(block.resource.attributes))
    for scoped in block.scope_metrics:
        scope = scoped.scope
        origin = _Origin(labels, identity, _hash(scope.name, scope.version, texts_of(scope.attributes)))
        for metric in scoped.metrics:
            kind = metric.WhichOneof("data")
            if kind in _IGNORED:
                remainder.ignored[kind] += len(getattr(metric, kind).data_points)
            elif kind:
                _add_metric(metric, kind, origin, batch, remainder)


def _add_metric(metric: Any, kind: str, origin: _Origin, batch: Batch, remainder: Remainder) -> None:
    data = getattr(metric, kind)
    remainder.points += len(data.data_points)
    if remainder.points > _MOST_POINTS:
        message = f"the body has more than {_MOST_POINTS} histogram points; send it in pieces"
        raise OgiveError(message, code="too_many_points", status=413)
    cumulative = data.aggregation_temporality in _CUMULATIVE
    for message in data.data_points:
        if message.flags & _NO_RECORDED_VALUE:
            continue
        try:
            if not cumulative and data.aggregation_temporality not in _DELTA:
                raise InvalidInput("aggregation_temporality: expected delta (1) or cumulative (2)")
            if cumulative and not message.time_unix_nano:
                raise InvalidInput("time_unix_nano: a cumulative point needs one")
            point = _point(message, _histogram(message, kind), metric, origin, batch)
            if cumulative:
                remainder.cumulative.append(point)
            else:
                point.add_to(batch, point.histogram)
        except OgiveError as error:
            remainder.rejections.add("metric", metric.name, error)


def _point(message: Any, histogram: Histogram, metric: Any, origin: _Origin, batch: Batch) -> Point:
    name, unit, attributes = metric.name, metric.unit.strip(), texts_of(message.attributes)
    time = message.time_unix_nano or int(batch.now * NANOSECONDS)
    batch.check_time(time / NANOSECONDS)
    if message.count > (heaviest := min(batch.limits.max_weight * 1000, _LARGEST_COUNT)):
        raise LimitExceeded("max_weight", f"count: at most {heaviest:g}, got {message.count}")
    bounds = histogram.layout.bounds if isinstance(histogram.layout, Explicit) else None
    return Point(
        key=batch.key(name, origin.labels | attributes),
        name=name,
        unit=unit if len(unit) <= _LONGEST_UNIT else "",
        start=message.start_time_unix_nano,
        time=time,
        histogram=histogram,
        exemplars=_exemplars(message.exemplars),
        resource=origin.resource,
        stream=_hash(origin.scope, name, unit, attributes, bounds),
    )


def _histogram(message: Any, kind: str) -> Histogram:
    layout: Explicit | Exponential
    if kind == "histogram":
        layout = Explicit.checked(
            _listed(message.bucket_counts), _listed(message.explicit_bounds), message.count
        )
    else:
        sides = (
            Side(side.offset, _listed(side.bucket_counts)) for side in (message.positive, message.negative)
        )
        layout = Exponential(message.scale, message.zero_threshold, message.zero_count, *sides).checked()
    if (total := layout.total()) != message.count:
        raise InvalidInput(f"count: is {message.count}, but the buckets hold {total}")
    histogram = Histogram(layout, _given(message, "sum"), _given(message, "min"), _given(message, "max"))
    if total and isinstance(layout, Explicit) and not layout.bounds and histogram.sum is None:
        raise InvalidInput("it has neither bounds nor a sum, so nothing tells what its values are")
    return histogram


def _listed(numbers: Any) -> tuple[Any, ...]:
    if len(numbers) > _MOST_BUCKETS:
        raise InvalidInput(f"expected at most {_MOST_BUCKETS} buckets, got {len(numbers)}")
    return tuple(numbers[:])  # a slice is read in one call, and an iterator number by number


def _given(message: Any, name: str) -> float | None:
    """One NaN or infinity spoils a cumulative sum for good, but the buckets are still of use."""
    return value if message.HasField(name) and abs(value := getattr(message, name)) < LARGEST else None


def _exemplars(messages: Iterable[Any]) -> list[Exemplar]:
    exemplars = []
    for message in messages:
        kind, trace_id = message.WhichOneof("value"), trace_id_text(message.trace_id)
        if kind and trace_id and math.isfinite(value := float(getattr(message, kind))):
            exemplars.append(Exemplar(value, message.time_unix_nano, trace_id))
    return exemplars


def _hash(*parts: object) -> bytes:
    """The same for equal parts, whatever the order of their attributes."""
    return hashlib.blake2b(msgspec.msgpack.encode(parts, order="deterministic"), digest_size=12).digest()
