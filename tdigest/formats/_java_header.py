"""What Java's MergingDigest and AVLTreeDigest encodings share. Both are big-endian."""

import struct

from tdigest.formats._reading import FormatError, Reader
from tdigest.formats._writing import Export

VERBOSE, SMALL = 1, 2


def read_tag(reader: Reader) -> int:
    tag: int = reader.fields(">i")[0]
    if tag not in (VERBOSE, SMALL):
        raise FormatError(f"it must begin with the big-endian integer 1 or 2, got {reader.data[:4].hex(' ')}")
    return tag


def refuse_other_class(data: bytes, centroid_size: int, other: str) -> None:
    """Both classes write the same verbose header; only the length tells which it was."""
    if len(data) > 32 and len(data) == 32 + centroid_size * int.from_bytes(data[28:32]):
        raise FormatError(f"its length is that of {other}")


def pack_header(tag: int, export: Export) -> bytes:
    return struct.pack(
        ">idddi", tag, export.low, export.high, export.compression, len(export.centroids.means)
    )
