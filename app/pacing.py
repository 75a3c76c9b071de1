"""Long work shares the event loop in short slices, so that it can't stall ingest or health checks."""

import asyncio
import heapq
import itertools
from time import perf_counter
from typing import Any, TypeVar

_SHORTEST_SLICE = 0.001
_LONGEST_SLICE = 0.010
_SORTED_AT_ONCE = 4096
_Item = TypeVar("_Item", bound=Any)


class Pacer:
    """In a long loop: `if pacer.due(): await pacer.pause()`."""

    __slots__ = ("_deadline",)

    def __init__(self) -> None:
        self._deadline = perf_counter() + _SHORTEST_SLICE

    def due(self) -> bool:
        return perf_counter() > self._deadline

    async def pause(self) -> None:
        paused = perf_counter()
        await asyncio.sleep(0)
        resumed = perf_counter()
        # On a saturated loop, a slice in proportion to the wait keeps this work from starving.
        self._deadline = resumed + min(max((resumed - paused) / 2, _SHORTEST_SLICE), _LONGEST_SLICE)

    async def sorted(self, items: list[_Item]) -> list[_Item]:
        """Like `sorted`, which on a long list would hold the loop for too long."""
        if len(items) <= _SORTED_AT_ONCE:
            return sorted(items)
        runs = []
        for start in range(0, len(items), _SORTED_AT_ONCE):
            runs.append(sorted(items[start : start + _SORTED_AT_ONCE]))
            await self.pause()
        merged = heapq.merge(*runs)
        result: list[_Item] = []
        while len(result) < len(items):
            result += itertools.islice(merged, _SORTED_AT_ONCE // 4)
            await self.pause()
        return result
