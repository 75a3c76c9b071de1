"""The values that the store holds for a series, and the one way that parts are folded into them."""

import struct
import zlib
from collections.abc import Sequence
from typing import TypeAlias

from app.series.plan import ALL_TIME
from app.series.tiers import Bucket
from tdigest import TDigest

TOTALS = b"totals"
# A field with this ending takes the samples of a damaged one, which is never overwritten.
SPARE = b"+"
HAS_SPARES = b"spares"

Totals: TypeAlias = tuple[float, float, float]  # count, sum, minimum
NO_TOTALS: Totals = (0.0, 0.0, float("inf"))

_HEADER = struct.Struct("<qddd")
_TOTALS = struct.Struct("<ddd")
_CHECKSUM_BYTES = 4
# The CRC-32 of any bytes followed by their own CRC-32.
_CHECKSUM_RESIDUE = 0x2144DF1C
PART_HEADER_BYTES = _HEADER.size + _CHECKSUM_BYTES


def _sealed(data: bytes) -> bytes:
    return data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")


def encode_part(time: int, digest: TDigest) -> bytes:
    return _sealed(_HEADER.pack(time, digest.count, digest.sum, digest.min)) + digest.to_bytes()


def part_header(part: bytes) -> tuple[int, float, float, float]:
    """Time, count, sum and minimum. The digest after them has its own checksum. Raises ValueError."""
    if len(part) <= PART_HEADER_BYTES or zlib.crc32(part[:PART_HEADER_BYTES]) != _CHECKSUM_RESIDUE:
        raise ValueError("a part's header fails its checksum")
    return _HEADER.unpack_from(part)


def encode_totals(totals: Totals) -> bytes:
    return _sealed(_TOTALS.pack(*totals))


def decode_totals(data: bytes | None) -> Totals:
    if data is None:
        return NO_TOTALS
    if len(data) != _TOTALS.size + _CHECKSUM_BYTES or zlib.crc32(data) != _CHECKSUM_RESIDUE:
        raise ValueError("the totals fail their checksum")
    return _TOTALS.unpack_from(data)


def add_totals(first: Totals, count: float, total: float, minimum: float) -> Totals:
    """Scrapes and compaction both add parts one by one, in order, so rounding can't lower a count."""
    return first[0] + count, first[1] + total, min(first[2], minimum)


def field_name(bucket: Bucket) -> bytes:
    return b"all" if bucket is ALL_TIME else b"%d:%d" % (bucket.width, bucket.start)


def field_bucket(name: bytes) -> Bucket | None:
    """The time bucket that a field or its spare holds, if it holds one."""
    width, _, start = name.removesuffix(SPARE).partition(b":")
    return Bucket(int(start), int(width)) if width.isdigit() and start.isdigit() else None


def damage(blob: bytes) -> str | None:
    """Why a stored digest can't be read, if it can't."""
    try:
        TDigest.from_bytes(blob)
    except ValueError as error:
        return str(error)
    return None


class Folder:
    """Folds parts into buckets.

    Queries fold the parts that they meet just as compaction will, so compaction changes no answer.
    """

    def __init__(self, compression: int) -> None:
        self.compression = compression
        # Wide buckets are few and are merged into thousands of times, so they get more centroids.
        self.wide_compression = 2 * compression

    def combine(self, parts: Sequence[bytes]) -> bytes:
        """The digests of some parts, as one. Raises ValueError."""
        if len(parts) == 1:
            return parts[0]
        return TDigest.merge_serialized(list(parts), self.wide_compression).to_bytes()

    def fold(self, bucket: Bucket, stored: bytes | None, combined: bytes) -> bytes:
        """A bucket's new value. Raises ValueError."""
        compression = self.wide_compression if bucket.width >= 3600 else self.compression
        blobs = [combined] if stored is None else [stored, combined]
        return TDigest.merge_serialized(blobs, compression).to_bytes()
