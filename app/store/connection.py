"""Running scripts on the store, the same way whatever its topology."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import hiredis
from redis import exceptions
from redis.asyncio import Redis, RedisCluster

from app.errors import StartupError, Unavailable
from app.store.address import Address
from app.store.scripts import script
from app.telemetry import Telemetry, log

Argument: TypeAlias = bytes | str | int | float
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)
# Fewer than redis-py's pool holds, since it fails calls beyond that instead of queueing them.
_CONNECTIONS = 64
_LOADING_POLL = 0.1


class Call(NamedTuple):
    """One run of a script. Its keys share a hash slot."""

    keys: Sequence[bytes]
    arguments: Sequence[Argument]


class StoreError(Unavailable):
    """A call failed. It may or may not have been applied."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"the store is unavailable: {reason}")
        self.reason = reason


class Connection:
    def __init__(self, address: Address, timeout: float, telemetry: Telemetry) -> None:
        self.address = address
        self.timeout = timeout
        self._telemetry = telemetry
        self._client = address.client(timeout)
        self._slots = asyncio.Semaphore(_CONNECTIONS)

    async def open(self) -> None:
        """Check that the store answers and suits us. Raises StartupError."""
        try:
            info = await self._info()
            if info[0].get("cluster_enabled") and self.address.kind == "server" and not self.address.socket:
                await self._client.aclose()
                self.address.kind = "cluster"
                self._client = self.address.client(self.timeout)
                info = await self._info()
        except exceptions.AuthenticationError:
            raise StartupError(f"the store at {self.address} refused the password, or wants one") from None
        except _FAILURES as error:
            raise StartupError(f"can't reach the store at {self.address}: {self._reason(error)}") from None
        for version in {str(node.get("redis_version", "7")) for node in info}:
            if int(version.split(".")[0]) < 7:
                raise StartupError(f"the store at {self.address} is Redis {version}; Ogive needs 7 or later")
        for policy in {node.get("maxmemory_policy", "noeviction") for node in info} - {"noeviction"}:
            log.warning(
                "the store's eviction policy is %s, which can drop Ogive's keys when memory is short; "
                "set maxmemory-policy to noeviction",
                policy,
            )

    async def _info(self) -> list[dict[str, Any]]:
        client = self._client
        while True:
            if isinstance(client, RedisCluster):
                await client.initialize()
                info = [await client.info(target_nodes=node) for node in client.get_primaries()]
            else:
                info = [await client.info()]
            if not any(node.get("loading") for node in info):
                return info
            await asyncio.sleep(_LOADING_POLL)

    async def close(self) -> None:
        with contextlib.suppress(*_FAILURES):
            await self._client.aclose()

    async def run(self, name: str, calls: Sequence[Call], *, together: bool = False) -> list[Any]:
        """The reply to each call, or a StoreError in its place.

        `together` applies all the calls or none, where the store is not a cluster.
        """
        lua = script(name)
        replies = await self._send("EVALSHA", lua.sha, calls, together)
        # A restart empties the script cache and breaks pooled connections. Neither is an outage.
        again = [
            position
            for position, reply in enumerate(replies)
            if isinstance(reply, exceptions.NoScriptError | exceptions.ConnectionError)
        ]
        if again:
            retried = await self._send("EVAL", lua.source, [calls[position] for position in again], together)
            for position, reply in zip(again, retried, strict=True):
                replies[position] = reply
        failed = [position for position, reply in enumerate(replies) if isinstance(reply, Exception)]
        for position in failed:
            replies[position] = StoreError(self._reason(replies[position]))
        if failed:
            self._telemetry.store_error(name, replies[failed[0]].reason)
        return replies

    async def run_all(self, name: str, calls: Sequence[Call], *, together: bool = False) -> list[Any]:
        """Like `run`, but raises the first StoreError."""
        replies = await self.run(name, calls, together=together)
        for reply in replies:
            if isinstance(reply, StoreError):
                raise reply
        return replies

    async def run_one(self, name: str, keys: Sequence[bytes], *arguments: Argument) -> Any:
        return (await self.run_all(name, [Call(keys, arguments)]))[0]

    async def command(self, *words: Argument) -> Any:
        try:
            return await self._client.execute_command(*words)
        except _FAILURES as error:
            raise StoreError(self._reason(error)) from None

    async def _send(self, verb: str, lua: Argument, calls: Sequence[Call], together: bool) -> list[Any]:
        commands = [(verb, lua, len(keys), *keys, *arguments) for keys, arguments in calls]
        client = self._client
        if isinstance(client, RedisCluster):
            # One by one, a cluster follows redirects, and a dead node fails only its own shards.
            return await asyncio.gather(*map(self._execute, commands))
        try:
            if not together:
                return await self._pipeline(client, commands) if commands else []
            *queued, replies = await self._pipeline(client, [("MULTI",), *commands, ("EXEC",)])
            if isinstance(replies, list):
                return replies
            raise next(reply for reply in (*queued, replies) if isinstance(reply, Exception))
        except _FAILURES as error:
            return [error] * len(commands)

    async def _pipeline(self, client: Redis, commands: Sequence[Any]) -> list[Any]:
        """redis-py's own pipeline looks at every argument in Python, which costs more than the merging."""
        async with self._slots:
            connection = await client.connection_pool.get_connection()  # type: ignore[no-untyped-call]
            try:
                await connection.send_packed_command(b"".join(map(hiredis.pack_command, commands)))
                replies = []
                for _ in commands:
                    try:
                        replies.append(await connection.read_response())
                    except exceptions.ResponseError as error:
                        replies.append(error)
                return replies
            except BaseException:
                # Replies may still be on their way, and the next user must not get them.
                await connection.disconnect(nowait=True)
                raise
            finally:
                await client.connection_pool.release(connection)

    async def _execute(self, command: tuple[Argument, ...]) -> Any:
        try:
            async with self._slots:
                return await self._client.execute_command(*command)
        except _FAILURES as error:
            return error

    def _reason(self, error: BaseException) -> str:
        text = str(error).strip() or type(error).__name__
        for login in (self.address.login, self.address.sentinel_login):
            if password := login.get("password"):
                text = text.replace(password, "***")
        return " ".join(text.split())[:300]
