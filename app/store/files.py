"""Files in Redis: where blocks live when there is no history, and where they wait while it is away."""

import zlib

from app.store.connection import raise_first
from app.store.keys import ShardKeys
from app.store.store import Store


class RedisFiles:
    """Methods raise StoreError."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._connection = store.connection

    def _shard(self, name: str) -> ShardKeys:
        return self._store.shards[zlib.crc32(name.encode()) % len(self._store.shards)]

    async def put(self, name: str, data: bytes) -> None:
        shard = self._shard(name)
        await self._connection.run_one("put_file", [shard.files, shard.file(name)], name, data)

    async def delete(self, name: str) -> None:
        shard = self._shard(name)
        await self._connection.run_one("put_file", [shard.files, shard.file(name)], name)

    async def read(self, name: str, offset: int, length: int | None) -> bytes:
        """No bytes if there is no such file."""
        last = -1 if length is None else offset + length - 1
        command = ("GETRANGE", self._shard(name).file(name), offset, last)
        return bytes(raise_first(await self._connection.commands([command]))[0])

    async def sizes(self) -> dict[str, int]:
        commands = [("HGETALL", shard.files) for shard in self._store.shards]
        return {
            name.decode(): int(size)
            for reply in raise_first(await self._connection.commands(commands))
            for name, size in zip(reply[::2], reply[1::2], strict=True)
        }
