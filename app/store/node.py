"""Pipelines to one Redis server, over a pool of connections."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import hiredis
from redis import exceptions
from redis.asyncio import Redis
from redis.asyncio.connection import AbstractConnection

Argument: TypeAlias = bytes | str | int | float
Command: TypeAlias = Sequence[Argument]
# The answers of a server that is no longer the master. It has not applied the command.
DEMOTED = (exceptions.ReadOnlyError, exceptions.MasterDownError)
# Fewer than redis-py's pool holds, since it fails calls beyond that instead of queueing them.
_CONNECTIONS = 64


class Node:
    """A failover can put another server behind the same address, while open connections stay on the old one.

    So once any connection breaks, times out or finds a replica, each of the others reconnects before its next
    use.
    """

    def __init__(self, client: Redis) -> None:
        self.client = client
        self.reachable = True  # as of the last pipeline
        self.in_flight = 0
        self._free = asyncio.Semaphore(_CONNECTIONS)
        self._generation = 0  # rises when the open connections can't be trusted any more
        self._generation_of: WeakKeyDictionary[AbstractConnection, int] = WeakKeyDictionary()

    async def send(self, commands: Sequence[Command]) -> list[Any]:
        """The raw reply to each command, or an exception in its place."""
        # redis-py's own pipeline looks at every argument in Python, which costs more than the merging.
        packed = b"".join(map(hiredis.pack_command, map(tuple, commands)))  # type: ignore[arg-type]
        replies: list[Any] = []
        self.in_flight += 1
        try:
            async with self._free:
                await self._exchange(packed, len(commands), replies)
            self.reachable = True
        except Exception as error:  # not only RedisError: a fault of the client fails the call just the same
            self.reachable = False
            replies += [error] * (len(commands) - len(replies))
        finally:
            self.in_flight -= 1
        if not self.reachable or any(isinstance(reply, DEMOTED) for reply in replies):
            self._generation += 1
        return replies

    async def _exchange(self, packed: bytes, count: int, replies: list[Any]) -> None:
        pool = self.client.connection_pool
        connection = await pool.get_connection()  # type: ignore[no-untyped-call]
        try:
            if self._generation_of.setdefault(connection, self._generation) != self._generation:
                self._generation_of[connection] = self._generation
                await connection.disconnect(nowait=True)
                await connection.connect()
            await connection.send_packed_command(packed)
            for _ in range(count):
                try:
                    replies.append(await connection.read_response())
                except exceptions.ResponseError as error:
                    replies.append(error)
        except BaseException:
            # Replies may still be on their way, and the next user must not get them.
            await connection.disconnect(nowait=True)
            raise
        finally:
            await pool.release(connection)

    async def ask_masters(self, command: Command) -> list[Any]:
        return await self.send([command])

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            await self.client.aclose()
