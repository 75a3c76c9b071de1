"""The limits on what one query, and all heavy queries together, may cost."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator

from app.errors import LimitExceeded, OgiveError
from app.settings import Settings

_HEAVY_CELLS = 1000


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

    def weigh(self, series: int, steps: int) -> None:
        """Call as series are found, so that a refusal comes early."""
        settings = self._budget.settings
        if series * steps > settings.max_query_cells:
            raise LimitExceeded(
                "max_query_cells",
                f"the query covers at least {series} series x {steps} steps, "
                f"more than {settings.max_query_cells}; narrow `match` or widen `step`",
            )
        if series * steps > _HEAVY_CELLS and not self.is_heavy:
            if self._budget.heavy >= settings.max_heavy_queries:
                message = f"{self._budget.heavy} heavy queries are running already; try again shortly"
                raise LimitExceeded("max_heavy_queries", message, status=429)
            self._budget.heavy += 1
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
        if self.is_heavy and self._abandoned and await self._abandoned():
            raise OgiveError("the client has gone", code="client_gone", status=499)
