"""The last point of each cumulative OTLP stream, which all replicas share.

Streams with the same resource and start time are a family. A family is one Redis hash and expires as a
whole, so while its hash exists, a stream that is missing from it has never been seen. Its field `since`
is the time of its first point.
"""

import hashlib
import secrets
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from app.store.connection import Argument, Connection

# A family is remembered for at least this many seconds after its last point, and at most an hour more.
FAMILY_RETENTION = 6 * 3600
_TTL = FAMILY_RETENTION + 3600
_SINCE = b"since"


class Stream(NamedTuple):
    family: bytes
    field: bytes


class Stored(NamedTuple):
    value: bytes  # empty for an unknown stream
    family_since: int | None  # Unix nanoseconds; None for an unknown family


class Change(NamedTuple):
    stream: Stream
    old: bytes
    new: bytes
    family_since: int


class Swap(NamedTuple):
    sequence: int
    changes: list[Change]


class StreamShard:
    """One writer's use of one shard. It must learn the outcome of a swap before it begins the next."""

    def __init__(self, connection: Connection, key_prefix: str, tag: str) -> None:
        self._connection = connection
        self._base = f"{key_prefix}:v2:{{{tag}}}:otlp:".encode()
        self._receipt = self._base + b"writer:" + secrets.token_hex(8).encode()
        self._sequence = 0

    async def read(self, streams: Iterable[Stream]) -> Mapping[Stream, Stored]:
        """Raises StoreError."""
        families: dict[bytes, list[bytes]] = {}
        for family, field in streams:
            families.setdefault(family, []).append(field)
        arguments: list[Argument] = [FAMILY_RETENTION, _TTL]
        for fields in families.values():
            arguments += (len(fields) + 1, _SINCE, *fields)
        keys = list(map(self._key, families))
        values, found = iter(await self._connection.run_one("streams_read", keys, *arguments)), {}
        for family, fields in families.items():
            since = next(values)
            for field in fields:
                found[Stream(family, field)] = Stored(next(values), int(since) if since.isdigit() else None)
        return found

    def prepare(self, changes: list[Change]) -> Swap:
        self._sequence += 1
        return Swap(self._sequence, changes)

    async def apply(self, swap: Swap) -> list[bool]:
        """Whether each change was made, which it is unless another writer changed the stream first.

        After a StoreError, call it again with the same swap: it is applied once, and answers the same.
        """
        keys = [self._receipt]
        arguments: list[Argument] = [swap.sequence, _TTL]
        for stream, old, new, since in swap.changes:
            keys.append(self._key(stream.family))
            arguments += (stream.field, hashlib.sha1(old, usedforsecurity=False).hexdigest(), new, since)
        reply = await self._connection.run_one("streams_swap", keys, *arguments)
        return [outcome == ord("1") for outcome in reply]

    def _key(self, family: bytes) -> bytes:
        return self._base + family.hex().encode()
