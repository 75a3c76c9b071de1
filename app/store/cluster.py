"""Pipelines to a Redis Cluster: each command goes to the master of its key's slot.

redis-py's cluster client is not used, because it can't follow ASK to a master that has no slots yet.
"""

import asyncio
import random
import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from redis import exceptions
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from app.store.address import Address, Endpoint
from app.store.node import Command, Node

# While a slot migrates, a command whose keys are on both sides is told to try again. These allow it a second.
_ROUNDS, _TRY_AGAIN_DELAY = 20, 0.05
# An outage fails every call, and they must not each fetch the slot map.
_REFRESH_INTERVAL = 0.1
# A node that is silent for this long is no reason to wait before asking the next one too.
_ASK_NEXT_AFTER = 0.25
# How long a failed call waits for a new map, so that its retry can go to the new master.
_REFRESH_WAIT = 1.0


class Cluster:
    """The masters that are up go on serving their slots while another is down."""

    def __init__(self, address: Address, timeout: float) -> None:
        self._address, self._timeout = address, timeout
        self._nodes: dict[Endpoint, Node] = {}
        self._members: set[Endpoint] = set()  # masters and replicas, as of the last map
        self._masters: list[Endpoint | None] = [None] * REDIS_CLUSTER_HASH_SLOTS  # by slot
        self._refreshing: asyncio.Task[Exception | None] | None = None
        self._next_refresh = 0.0

    async def send(self, commands: Sequence[Command]) -> list[Any]:
        """The raw reply to each command, or an exception in its place."""
        if not self._members and (error := await asyncio.shield(self._refresh())):
            return [error] * len(commands)
        slots = [_slot(command) for command in commands]
        replies: list[Any] = [None] * len(commands)
        asked_to: dict[int, Endpoint] = {}  # by position: where ASK sent a command, for its next try only
        pending = list(range(len(commands)))

        async def send_to(endpoint: Endpoint, positions: list[int]) -> None:
            pipeline: list[Command] = []
            places = []
            for position in positions:
                if asked_to.pop(position, None):
                    pipeline.append(("ASKING",))
                places.append(len(pipeline))
                pipeline.append(commands[position])
            received = await self._node(endpoint).send(pipeline)
            for position, place in zip(positions, places, strict=True):
                replies[position] = reply = received[place]
                if isinstance(reply, exceptions.MovedError):
                    slots[position] = reply.slot_id
                    self._masters[reply.slot_id] = _endpoint(reply.host, reply.port, endpoint)
                elif isinstance(reply, exceptions.AskError):
                    asked_to[position] = _endpoint(reply.host, reply.port, endpoint)

        for _ in range(_ROUNDS):
            by_node = defaultdict(list)
            for position in pending:
                if endpoint := asked_to.get(position) or self._masters[slots[position]]:
                    by_node[endpoint].append(position)
                else:
                    replies[position] = exceptions.ClusterDownError(f"no master has slot {slots[position]}")
            await asyncio.gather(*(send_to(*item) for item in by_node.items()))
            pending = [position for position in pending if _is_redirect(replies[position])]
            if not pending:
                break
            if any(isinstance(replies[position], exceptions.MovedError) for position in pending):
                self._refresh()
            if any(isinstance(replies[position], exceptions.TryAgainError) for position in pending):
                await asyncio.sleep(_TRY_AGAIN_DELAY)
        await self._refresh_after(replies)
        return replies

    async def ask_masters(self, command: Command) -> list[Any]:
        """The reply of each master that has slots, or an exception in its place."""
        if not self._members and (error := await asyncio.shield(self._refresh())):
            return [error]
        sends = (self._node(master).send([command]) for master in set(self._masters) if master)
        replies = [reply for [reply] in await asyncio.gather(*sends)]
        await self._refresh_after(replies)
        return replies

    async def close(self) -> None:
        if self._refreshing:
            self._refreshing.cancel()
            await asyncio.wait([self._refreshing])
            self._refreshing = None
        while self._nodes:
            await self._nodes.popitem()[1].close()

    def _node(self, endpoint: Endpoint) -> Node:
        if endpoint not in self._nodes:
            self._nodes[endpoint] = Node(self._address.client(self._timeout, endpoint))
        return self._nodes[endpoint]

    async def _refresh_after(self, replies: Sequence[Any]) -> None:
        if any(map(_suggests_failover, replies)):
            await asyncio.wait([self._refresh()], timeout=_REFRESH_WAIT)

    def _refresh(self) -> asyncio.Task[Exception | None]:
        """The task that fetches the slot map: a new one, unless one is running or has only just ended."""
        if not self._refreshing or (self._refreshing.done() and time.monotonic() >= self._next_refresh):
            self._refreshing = asyncio.create_task(self._fetch_map())
        return self._refreshing

    async def _fetch_map(self) -> Exception | None:
        """Take the map of the first node to give one. If none does, keep the old map and return why."""
        # The configured addresses are always asked too: the whole cluster may have moved behind their names.
        candidates = list(self._members.union(self._address.nodes))
        # A random order keeps one node with an outdated map from being believed every time.
        random.shuffle(candidates)
        candidates.sort(key=lambda endpoint: endpoint not in self._nodes or self._nodes[endpoint].reachable)
        asking: set[asyncio.Task[None]] = set()
        failure = None
        try:
            while candidates or asking:
                if candidates:
                    asking.add(asyncio.create_task(self._adopt_map_of(candidates.pop())))
                done, asking = await asyncio.wait(
                    asking, timeout=_ASK_NEXT_AFTER, return_when="FIRST_COMPLETED"
                )
                for outcome in await asyncio.gather(*done, return_exceptions=True):
                    if not isinstance(outcome, Exception):
                        await self._close_departed()
                        return None
                    failure = outcome
            return failure
        finally:
            self._next_refresh = time.monotonic() + _REFRESH_INTERVAL
            for task in asking:
                task.cancel()
            await asyncio.gather(*asking, return_exceptions=True)

    async def _adopt_map_of(self, asked: Endpoint) -> None:
        [ranges] = await self._node(asked).send([("CLUSTER", "SLOTS")])
        if isinstance(ranges, exceptions.ResponseError):
            raise exceptions.ClusterError(f"it gave no map of the cluster's slots: {ranges}")
        if isinstance(ranges, Exception):
            raise ranges
        if not ranges:
            raise exceptions.ClusterDownError("the cluster has no slots assigned")
        masters: list[Endpoint | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        members = set()
        for first, last, *nodes in ranges:
            endpoints = [_endpoint((host or b"").decode(), port, asked) for host, port, *_ in nodes]
            masters[first : last + 1] = endpoints[:1] * (last + 1 - first)
            members.update(endpoints)
        self._masters, self._members = masters, members

    async def _close_departed(self) -> None:
        for endpoint in self._nodes.keys() - self._members.union(self._address.nodes):
            if not self._nodes[endpoint].in_flight:
                await self._nodes.pop(endpoint).close()


def _slot(command: Command) -> int:
    """The slot of the first key. Where that is some other argument, MOVED corrects the guess."""
    keys = command[3:4] if command[0] in ("EVAL", "EVALSHA") else command[1:2]
    key = keys[0] if keys else b""
    return key_slot(key if isinstance(key, bytes) else str(key).encode())


def _endpoint(host: str, port: int, sender: Endpoint) -> Endpoint:
    """A node leaves the host out when it is the one that we reached it by."""
    return host or sender[0], port


def _is_redirect(reply: Any) -> bool:
    return isinstance(reply, exceptions.AskError | exceptions.MovedError | exceptions.TryAgainError)


def _suggests_failover(reply: Any) -> bool:
    if isinstance(reply, exceptions.ResponseError):
        return isinstance(reply, exceptions.ClusterDownError | exceptions.ReadOnlyError)
    return isinstance(reply, Exception)
