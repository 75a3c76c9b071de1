"""The PostgreSQL tdigest extension. Writes its text; reads that, its json and its binary form."""

import re

import numpy as np

from tdigest import TDigest
from tdigest.formats._json_fields import Fields, number, numbers, parse_object
from tdigest.formats._reading import (
    MAX_COUNT,
    Floats,
    FormatError,
    Reader,
    build,
    counts,
    decode_text,
    floats,
    require,
    shown,
)
from tdigest.formats._writing import USE_FLOAT64, export

STORES_SUMS, STORES_MEANS = 0, 1
MAX_COMPRESSION = 10_000
MAX_CENTROIDS = 10 * MAX_COMPRESSION
JSON_KEYS = [["flags", "count", "compression", "centroids", means, "count"] for means in ("mean", "sum")]

_WHOLE = r"([0-9]{1,18})"
_HEADER = re.compile(rf"flags {_WHOLE} count {_WHOLE} compression {_WHOLE} centroids {_WHOLE}")
_CENTROID = re.compile(rf" \((-?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?), {_WHOLE}\)")


def _digest(header: list[float], values: Floats, weights: Floats) -> TDigest:
    flags, total, compression, length = header
    if flags not in (STORES_SUMS, STORES_MEANS):
        raise FormatError(f"flags must be 0 or 1, got {flags:.17g}")
    if not length == len(values) == len(weights) or not length:
        raise FormatError(
            f"it announces {length:.17g} centroids, and has {len(values)} with {len(weights)} counts"
        )
    whole = (weights >= 1) & (weights <= MAX_COUNT) & (weights == np.rint(weights))
    require(whole, weights, "count", "a whole number from 1 to 2^53")
    if total != weights.sum():
        raise FormatError(f"count is {total:.17g}, but the centroids add up to {weights.sum():.17g}")
    if flags == STORES_MEANS:
        return build(values, weights, compression)
    require(np.isfinite(values), values, "sum", "finite")
    # Sums are printed with six decimals, so equal means can come back slightly out of order.
    means = values / weights
    highest = np.maximum.accumulate(means)
    return build(np.where(means >= highest - 1e-6, highest, means), weights, compression)


def _read_text(text: str) -> TDigest:
    if not (header := _HEADER.match(text)):
        raise FormatError(f"expected 'flags 1 count N compression N centroids N', got {shown(text)}")
    position, values, weights = header.end(), list[float](), list[int]()
    while position < len(text):
        if not (centroid := _CENTROID.match(text, position)):
            found = shown(text[position : position + 50])
            raise FormatError(f"centroid {len(values)} must look like ' (12.5, 3)', got {found}")
        if len(values) == MAX_CENTROIDS:
            raise FormatError(f"it has more than {MAX_CENTROIDS} centroids, which PostgreSQL never writes")
        values.append(float(centroid[1]))
        weights.append(int(centroid[2]))
        position = centroid.end()
    return _digest([int(field) for field in header.groups()], np.array(values), counts(np.array(weights)))


def _read_binary(data: bytes) -> TDigest:
    reader = Reader(data)
    header = list(reader.fields(">iqii"))
    pairs = reader.array([("value", ">f8"), ("count", ">i8")], header[3], "centroids")
    reader.finish()
    return _digest(header, floats(pairs["value"]), counts(pairs["count"]))


def read_json(fields: Fields) -> TDigest:
    """The cast to json, which has the key `count` twice: the total, then each centroid's."""
    if [key for key, _ in fields] not in JSON_KEYS:
        raise FormatError(
            f"PostgreSQL's json must have the fields {', '.join(JSON_KEYS[0])}, in this order; "
            "pass it on as the cast wrote it, since jsonb and JSON parsers drop the first count"
        )
    header = [number(value, key) for key, value in fields[:4]]
    (key, values), (_, weights) = fields[4:]
    if key == "mean" and header[0] == STORES_SUMS:  # the cast has already divided them
        header[0] = STORES_MEANS
    return _digest(header, numbers(values, key), numbers(weights, "count"))


def read(data: bytes) -> TDigest:
    if data.startswith(b"\0\0\0"):
        return _read_binary(data)
    text = decode_text(data).strip()
    if text.startswith("{"):
        return read_json(parse_object(text))
    if text.startswith("\\x"):  # a bytea, as psql prints it
        if not re.fullmatch(r"(?:[0-9a-fA-F]{2})*+", text[2:]):
            raise FormatError("expected pairs of hexadecimal digits after \\x")
        return _read_binary(bytes.fromhex(text[2:]))
    return _read_text(text)


def write(digest: TDigest) -> bytes:
    (means, weights, _), compression, _, _ = export(digest, whole_weights=True)
    if not len(means):
        raise FormatError("PostgreSQL has no empty digest; use NULL")
    if len(means) > MAX_CENTROIDS:
        raise FormatError(f"it can't store {len(means)} centroids ({MAX_CENTROIDS} at most){USE_FLOAT64}")
    header = f"flags {STORES_MEANS} count {weights.sum():.0f} compression {min(compression, MAX_COMPRESSION)}"
    pairs = "".join(
        f" ({mean!r}, {weight:.0f})" for mean, weight in zip(means.tolist(), weights, strict=True)
    )
    return f"{header} centroids {len(means)}{pairs}".encode()
