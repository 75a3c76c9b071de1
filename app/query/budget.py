"""The limits on what one query, and all heavy queries together, may cost."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

from app.errors import LimitExceeded, OgiveError
from app.settings import Settings

_HEAVY_CELLS = 1000
# About 20 ms of merging.
_HEAVY_DIGESTS = 50_000
_PLACE_POLL = 0.02


class Cost(NamedTuple):
    series: int
    groups: int = 1
    steps: int = 1
    buckets: int | None = None  # series times buckets, where the series of a rollup's class count as one
    digests: int = 0  # about how many are really there to merge


class Budget:
    """Hands each query a ticket. Light queries are never refused."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.heavy = 0

    @contextlib.contextmanager
    def ticket(self, abandoned: Callable[[], Awaitable[bool]] | None = None) -> Iterator["Ticket"]:
        ticket = Ticket(self, abandoned)
        try:
            yield ticket
        finally:
            self.heavy -= ticket.is_heavy


class Ticket:
    def __init__(self, budget: Budget, abandoned: Callable[[], Awaitable[bool]] | None) -> None:
        self._budget = budget
        self._abandoned = abandoned
        self.is_heavy = False

    async def admit(self, cost: Cost) -> None:
        """Refuse a query that costs too much, and give a heavy one its place.

        The cost is in buckets. But a query that is within the limits by its steps is always answered:
        if its buckets make it heavy, it waits for a place.
        """
        budget, settings = self._budget, self._budget.settings
        cells = cost.series * cost.steps
        work = cells if cost.buckets is None else min(cells, cost.buckets)
        if work > settings.max_query_cells:
            raise LimitExceeded(
                "max_query_cells",
                f"the query covers {cost.series} series x {cost.steps} steps, "
                f"more than {settings.max_query_cells}; narrow `match` or widen `step`",
            )
        refusable = work > _HEAVY_CELLS
        if self.is_heavy or not (refusable or cost.digests > _HEAVY_DIGESTS):
            return
        while budget.heavy >= settings.max_heavy_queries:
            if refusable:
                message = f"{budget.heavy} heavy queries are running already; try again shortly"
                raise LimitExceeded("max_heavy_queries", message, status=429)
            await asyncio.sleep(_PLACE_POLL)
            await self._check_client()
        budget.heavy += 1
        self.is_heavy = True

    def check_results(self, groups: int, steps: int, size: int) -> None:
        """`size` is how many ordinary results each of these is worth."""
        if groups * steps > (limit := self._budget.settings.max_query_results // size):
            raise LimitExceeded(
                "max_query_results",
                f"the answer would have {groups} groups x {steps} steps, more than {limit} results "
                "of this size; group by fewer labels or widen `step`",
            )

    async def check_wanted(self) -> None:
        """A heavy query gives up its place once its client has gone."""
        if self.is_heavy:
            await self._check_client()

    async def _check_client(self) -> None:
        if self._abandoned and await self._abandoned():
            raise OgiveError("the client has gone", code="client_gone", status=499)
