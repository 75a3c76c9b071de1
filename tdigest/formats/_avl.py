"""Java's AVLTreeDigest: asBytes and asSmallBytes, and their older layout without min and max."""

import struct

import numpy as np
from numpy.typing import NDArray

from tdigest import TDigest
from tdigest.formats._java_header import SMALL, VERBOSE, pack_header, read_tag, refuse_other_class
from tdigest.formats._reading import FLOAT32_SLACK, Floats, FormatError, Reader, build, counts, floats
from tdigest.formats._writing import Export, check_rounding, export, fit_weights

MAX_INT = 2**31 - 1
MAX_VARINT_BYTES = 8  # 56 bits: enough for any count that a digest can hold


def _lacks_min_and_max(data: bytes) -> bool:
    """Read as min and max, the old layout's compression and length would put max below min."""
    if len(data) < 16:
        return False
    compression, length = struct.unpack_from(">di", data, 4)
    return bool(compression >= 1 and 0 <= length < 2**29)


def _read_varints(reader: Reader, length: int) -> NDArray[np.int64]:
    window = np.frombuffer(reader.data, np.uint8, offset=reader.offset)[: length * MAX_VARINT_BYTES]
    ends = np.flatnonzero(window < 0x80)[:length] + 1
    if len(ends) < length:
        raise FormatError(f"truncated: {length} weights needed, {len(ends)} found")
    sizes = np.diff(ends, prepend=0)
    if (sizes > MAX_VARINT_BYTES).any():
        raise FormatError(f"weight {sizes.argmax()} takes more than {MAX_VARINT_BYTES} bytes")
    reader.offset += int(sizes.sum())
    values = np.zeros(length, np.int64)
    for place in range(int(sizes.max(initial=0))):
        longer = sizes > place
        values[longer] |= (window[(ends - sizes)[longer] + place] & 0x7F).astype(np.int64) << 7 * place
    return values


def read(data: bytes) -> TDigest:
    reader = Reader(data)
    tag = read_tag(reader)
    if _lacks_min_and_max(data):
        low = high = None
        compression, length = reader.fields(">di")
    else:
        if tag == VERBOSE:
            refuse_other_class(data, 16, "a MergingDigest, which the format java reads")
        low, high, compression, length = reader.fields(">dddi")
    if tag == VERBOSE:
        means = floats(reader.array(">f8", length, "means"))
        weights = reader.array(">i4", length, "weights")
        reader.finish(padded=True)
        return build(means, counts(weights), compression, low, high)
    steps = floats(reader.array(">f4", length, "means"))
    weights = _read_varints(reader, length)
    reader.finish(padded=True)
    with np.errstate(invalid="ignore"):
        # Java rounds each difference on its own, so the errors add up along the digest.
        means, drift = np.cumsum(steps), FLOAT32_SLACK * np.cumsum(abs(steps)) + length * 2.0**-149
    return build(means, counts(weights), compression, low, high, drift=drift)


def _export(digest: TDigest) -> Export:
    out = export(digest, whole_weights=True)
    fitted = fit_weights(out.centroids, lambda weight: min(weight, MAX_INT), "int32 counts up to 2^31 - 1")
    return out._replace(centroids=fitted)


def write(digest: TDigest) -> bytes:
    out = _export(digest)
    means, weights, _ = out.centroids
    return pack_header(VERBOSE, out) + means.astype(">f8").tobytes() + weights.astype(">i4").tobytes()


def _steps(means: Floats) -> Floats:
    """Differences from the mean as the reader will have it, so that rounding errors don't add up."""
    steps = np.zeros(len(means))
    decoded = 0.0
    with np.errstate(over="ignore"):
        for index, mean in enumerate(means.tolist()):
            if index == 0 or (mean > means[index - 1] and mean > decoded):
                steps[index] = step = float(np.float32(mean - decoded))
                decoded += step
    return steps


def _varint(value: int) -> bytes:
    groups = [value >> shift & 0x7F for shift in range(0, value.bit_length(), 7)]
    return bytes([group | 0x80 for group in groups[:-1]] + groups[-1:])


def write_small(digest: TDigest) -> bytes:
    out = _export(digest)
    means, weights, _ = out.centroids
    steps = _steps(means)
    with np.errstate(invalid="ignore"):
        check_rounding(means, np.cumsum(steps))
    varints = b"".join(_varint(int(weight)) for weight in weights)
    return pack_header(SMALL, out) + steps.astype(">f4").tobytes() + varints
