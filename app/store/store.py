"""The store: parts in, series out."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from app.errors import StartupError
from app.series.tiers import DEFAULT_TIERS, MAX_SKEW, Layout, Tier, parse_tiers
from app.series.times import format_time
from app.settings import Settings
from app.store.address import Address
from app.store.connection import Argument, Call, Connection, StoreError
from app.store.keys import DEFAULT_SHARDS, ShardKeys, shard_keys
from app.store.meta import Meta
from app.store.records import HAS_SPARES, Folder
from app.telemetry import Telemetry, log

# A writer's marker outlives any outage that its pending parts could wait through.
_WRITER_TTL = 30 * 86400
# For writes that are no older than any deletion, and so pass every fence.
UNFENCED = 2**53


class SeriesParts(NamedTuple):
    id: bytes
    key: bytes
    time: float  # now, or its latest sample if that is later
    parts: list[bytes]


class Write(NamedTuple):
    """Parts for one shard. They are stored only if the marker is below the sequence number."""

    marker: bytes
    sequence: int
    ttl: int
    series: list[SeriesParts]


@dataclass(frozen=True, slots=True)
class Fenced:
    """The reply to a writer that has not seen the deletion with this epoch."""

    epoch: int


class Store:
    def __init__(
        self, address: Address, settings: Settings, telemetry: Telemetry, clock: Callable[[], float]
    ) -> None:
        self.connection = Connection(address, settings.redis_timeout, telemetry)
        self.meta = Meta(self.connection, settings.key_prefix)
        self.folder = Folder(settings.compression)
        self.settings = settings
        self.telemetry = telemetry
        self.clock = clock
        self.shards: list[ShardKeys] = []
        # New at each start, so that no two processes share a sequence of parts.
        self.writer = token()

    async def open(self) -> None:
        """Connect, and bring the store's tiers in line with the settings. Raises StartupError."""
        settings = self.settings
        wanted = parse_tiers(settings.tiers or DEFAULT_TIERS)
        try:
            await self.connection.open()
            await self.meta.open(settings.shards or DEFAULT_SHARDS, Layout(wanted))
            if settings.shards not in (None, self.meta.shards):
                raise StartupError(
                    f"--shards: this store has {self.meta.shards}; to change that, "
                    "restore a backup into an empty store"
                )
            self.shards = shard_keys(settings.key_prefix, self.meta.shards)
            while settings.tiers and self.meta.layout.current != wanted:
                await self._change_tiers(wanted)
        except BaseException as error:
            await self.connection.close()
            if isinstance(error, StoreError):
                raise StartupError(
                    f"can't use the store at {self.connection.address}: {error.reason}"
                ) from None
            raise

    async def _change_tiers(self, wanted: tuple[Tier, ...]) -> None:
        old, now = self.meta.layout, self.clock()
        if await self.is_empty():
            await self.meta.change_layout(Layout(wanted))
            return
        switch = now + self.settings.max_future + MAX_SKEW
        if await self.meta.change_layout(old.changed_to(wanted, now, switch)):
            log.warning(
                "tiers changed from %s to %s; new resolutions begin at %s, and earlier samples "
                "keep their buckets until those expire",
                *(old, self.meta.layout, format_time(switch)),
            )

    async def is_empty(self) -> bool:
        return not any([await self.connection.command("EXISTS", shard.catalog) for shard in self.shards])

    def shard_of(self, series_id: bytes) -> int:
        return int(series_id[:8], 16) % len(self.shards)

    def by_shard(self, ids: Iterable[bytes]) -> dict[int, list[bytes]]:
        shards: dict[int, list[bytes]] = {}
        for series_id in ids:
            shards.setdefault(self.shard_of(series_id), []).append(series_id)
        return shards

    def own_write(self, sequence: int, series: list[SeriesParts]) -> Write:
        """The next in this process's sequence for a shard. The one before must have been stored."""
        return Write(self.writer, sequence, _WRITER_TTL, series)

    async def write(
        self, writes: dict[int, list[Write]], epoch: int, *, together: bool = False
    ) -> dict[int, list[int] | Fenced | StoreError]:
        """Per shard: for each write whether it was new; or why none was stored."""
        due = self.clock() + self.settings.compaction_interval
        calls = []
        for number, group in writes.items():
            shard = self.shards[number]
            keys = [*shard.common, shard.fence]
            arguments: list[Argument] = [epoch, due, token()]
            for write in group:
                keys += (shard.marker(write.marker), *shard.series([series.id for series in write.series]))
                arguments += (write.sequence, write.ttl, len(write.series))
                for series_id, key, time, parts in write.series:
                    arguments += (series_id, key, time, len(parts), *parts)
            calls.append(Call(keys, arguments))
        replies = await self.connection.run("write", calls, together=together)
        return {number: self._outcome(reply) for number, reply in zip(writes, replies, strict=True)}

    def _outcome(self, reply: Any) -> list[int] | Fenced | StoreError:
        if isinstance(reply, StoreError):
            return reply
        if reply[0]:
            return Fenced(reply[0])
        if reply[2]:
            self.telemetry.damage(f"a parts key is not a list, so {reply[2]} new parts could not be stored")
        return list(reply[1])

    async def claim_requests(
        self, claims: Sequence[tuple[bytes, bytes]], ttl: int
    ) -> list[bytes | StoreError]:
        """For each (hashed idempotency key, fingerprint), the fingerprint that first used the key."""
        shards: dict[int, list[int]] = {}
        for position, (name, _) in enumerate(claims):
            shards.setdefault(self.shard_of(name), []).append(position)
        calls = [
            Call(
                [self.shards[number].claim(claims[p][0]) for p in chosen],
                [ttl, *(claims[p][1] for p in chosen)],
            )
            for number, chosen in shards.items()
        ]
        owners: dict[int, bytes | StoreError] = {}
        for chosen, reply in zip(
            shards.values(), await self.connection.run("claim_requests", calls), strict=True
        ):
            owners.update(
                zip(chosen, [reply] * len(chosen) if isinstance(reply, StoreError) else reply, strict=True)
            )
        return [owners[position] for position in range(len(claims))]

    async def read(self, shards: dict[int, list[bytes]], fields: list[bytes]) -> list[list[Any] | StoreError]:
        """Per shard, the reply of lua/read.lua for those series."""
        fields = [*fields, HAS_SPARES]
        calls = [
            Call([self.shards[number].marker(self.writer), *self.shards[number].series(ids)], fields)
            for number, ids in shards.items()
        ]
        return await self.connection.run("read", calls)


def token() -> bytes:
    return secrets.token_hex(8).encode()
