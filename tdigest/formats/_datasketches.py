"""Apache DataSketches' t-digest, little-endian. Reads the double and float sketches, and writes double."""

import struct

import numpy as np

from tdigest import TDigest
from tdigest.formats import _java
from tdigest.formats._reading import (
    FLOAT32_SLACK,
    FLOAT64_SLACK,
    FormatError,
    Reader,
    build,
    counts,
    floats,
    ordered,
    require,
)
from tdigest.formats._writing import export

PREAMBLE = "<BBBHB2x"
VERSION, SKETCH_TYPE = 1, 20
EMPTY, SINGLE, REVERSE = 1, 2, 4
MAX_K = 2**15 - 1  # the Java library reads k as signed


def _centroid(size: int) -> np.dtype[np.void]:
    return np.dtype([("mean", f"<f{size}"), ("weight", f"<u{size}")])


def _value_size(reader: Reader, values: int) -> int:
    """No field tells the float sketch from the double one, but the length does."""
    if reader.left not in (8 * values, 4 * values):
        problem = "truncated" if reader.left < 8 * values else "too long"
        expected = f"{8 * values} bytes must follow the header ({4 * values} for floats)"
        raise FormatError(f"{problem}: {expected}, got {reader.left}")
    return reader.left // values


def read(data: bytes) -> TDigest:
    if data.startswith(b"\0\0\0"):  # DataSketches' own readers take a MergingDigest too
        return _java.read(data)
    reader = Reader(data)
    words, version, sketch_type, k, flags = reader.fields(PREAMBLE)
    if (version, sketch_type) != (VERSION, SKETCH_TYPE):
        raise FormatError(
            f"expected version 1 of sketch type 20, got version {version} of type {sketch_type}"
        )
    if flags & ~REVERSE not in (0, EMPTY, SINGLE) or words != (1 if flags & ~REVERSE else 2):
        raise FormatError(f"flags {flags:#04x} with a preamble of {words} words are no known layout")
    if flags & EMPTY:
        reader.finish()
        return build(np.empty(0), np.empty(0), k)
    if flags & SINGLE:
        return build(floats(reader.array(f"<f{_value_size(reader, 1)}", 1, "values")), np.ones(1), k)

    length, buffered = reader.fields("<II")
    if not length + buffered:
        raise FormatError("it has no values, but is not flagged as empty")
    size = _value_size(reader, 2 + 2 * length + buffered)
    precision = FLOAT64_SLACK if size == 8 else FLOAT32_SLACK
    low, high = reader.fields("<dd" if size == 8 else "<ff")
    pairs = reader.array(_centroid(size), length, "centroids")
    values = floats(reader.array(f"<f{size}", buffered, "buffered values"))
    require(np.isfinite(values), values, "buffered value", "finite")
    means = np.r_[ordered(floats(pairs["mean"]), precision), values]
    weights = counts(np.r_[pairs["weight"], np.ones(buffered, np.uint8)])
    order = np.argsort(means, kind="stable")
    return build(means[order], weights[order], k, low, high, precision=precision)


def write(digest: TDigest) -> bytes:
    (means, weights, _), compression, low, high = export(digest, whole_weights=True)
    flags = EMPTY if not len(means) else SINGLE if weights.sum() == 1 else 0
    preamble = struct.pack(PREAMBLE, 1 if flags else 2, VERSION, SKETCH_TYPE, min(compression, MAX_K), flags)
    if flags:
        return preamble + means.astype("<f8").tobytes()
    pairs = np.empty(len(means), _centroid(8))
    pairs["mean"], pairs["weight"] = means, weights
    return preamble + struct.pack("<IIdd", len(means), 0, low, high) + pairs.tobytes()
