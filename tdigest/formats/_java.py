"""Java's MergingDigest: asBytes and asSmallBytes."""

import math
import struct

import numpy as np

from tdigest import TDigest
from tdigest.formats._java_header import SMALL, VERBOSE, pack_header, read_tag, refuse_other_class
from tdigest.formats._reading import FLOAT32_SLACK, FormatError, Reader, build, floats
from tdigest.formats._writing import USE_FLOAT64, check_rounding, export, fit_weights

FLOAT32 = np.finfo(np.float32)
# The small form stores its capacities as int16, and Java wants a buffer of twice the centroid array.
MAX_SHORT = 2**15 - 1
MAX_SMALL_CENTROIDS = MAX_SHORT // 2


def read(data: bytes) -> TDigest:
    reader = Reader(data)
    small = read_tag(reader) == SMALL
    if small:
        low, high, compression, length = reader.fields(">ddf4xh")
    elif data[20:24] == data[24:28]:  # version 3.1 wrote the compression as a float32, twice
        low, high, compression, length = reader.fields(">ddf12xi")
    else:
        refuse_other_class(data, 12, "an AVLTreeDigest, which the format java-avl reads")
        low, high, compression, length = reader.fields(">dddi")
    number = ">f4" if small else ">f8"
    pairs = reader.array([("weight", number), ("mean", number)], length, "centroids")
    reader.finish(padded=True)
    means, weights = floats(pairs["mean"]), floats(pairs["weight"])
    if small:
        drift = float(FLOAT32.smallest_subnormal)
        return build(means, weights, compression, low, high, precision=FLOAT32_SLACK, drift=drift)
    return build(means, weights, compression, low, high)


def write(digest: TDigest) -> bytes:
    out = export(digest, whole_weights=False)
    means, weights, _ = out.centroids
    return pack_header(VERBOSE, out) + np.column_stack([weights, means]).astype(">f8").tobytes()


def _float32_part(weight: float) -> float:
    """The top 24 bits of a count. A fractional weight is no count, and is left to round."""
    if not float(FLOAT32.tiny) <= weight <= float(FLOAT32.max):
        raise FormatError(f"it can't store a weight of {weight} as a float32{USE_FLOAT64}")
    if not weight.is_integer():
        return weight
    fraction, exponent = math.frexp(weight)
    return math.ldexp(math.floor(fraction * 2**24), exponent - 24)


def write_small(digest: TDigest) -> bytes:
    out = export(digest, whole_weights=False)
    means, weights, _ = fit_weights(out.centroids, _float32_part, "float32 counts exactly up to 2^24")
    if len(means) > MAX_SMALL_CENTROIDS:
        raise FormatError(
            f"it can't store {len(means)} centroids ({MAX_SMALL_CENTROIDS} at most){USE_FLOAT64}"
        )
    with np.errstate(over="ignore"):
        pairs = np.column_stack([weights, means]).astype(">f4")
    check_rounding(means, floats(pairs[:, 1]))
    capacity = min(max(2 * out.compression + 10, len(means)), MAX_SMALL_CENTROIDS)
    buffer = min(5 * capacity, MAX_SHORT)
    header = struct.pack(">iddfhhh", SMALL, out.low, out.high, out.compression, capacity, buffer, len(means))
    return header + pairs.tobytes()
