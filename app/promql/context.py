"""What every part of one evaluation shares."""

import asyncio
from dataclasses import dataclass, field

from app.errors import LimitExceeded
from app.pacing import Pacer
from app.query.budget import Ticket
from app.settings import Settings

# A result of /v1/quantile has several statistics, where a point here is a single number.
_POINTS_PER_RESULT = 5
# What a query may keep in digests for each result that it is allowed: 200 MB by default.
_HELD_BYTES_PER_RESULT = 1000


@dataclass(slots=True)
class Context:
    settings: Settings
    ticket: Ticket
    pacer: Pacer = field(default_factory=Pacer)
    warnings: list[str] = field(default_factory=list)
    held_bytes: int = 0

    def warn(self, *warnings: str) -> None:
        self.warnings = list(dict.fromkeys((*self.warnings, *warnings)))

    async def pace(self) -> None:
        """Let other work run if it is time to, and stop if the client has gone or the time is up."""
        if self.pacer.due():
            await self.pacer.pause()
            await self.ticket.check_wanted()
            # The store's client may swallow a cancellation; the request to cancel remains.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError

    def check_size(self, series: int, steps: int) -> None:
        if series * steps > (limit := self.settings.max_query_results * _POINTS_PER_RESULT):
            raise LimitExceeded(
                "max_query_results",
                f"the expression needs {series} series or buckets x {steps} steps, more than {limit} "
                "points; sum by fewer labels or widen `step`",
            )

    def has_room(self, size: int) -> bool:
        return self.held_bytes + size <= self.settings.max_query_results * _HELD_BYTES_PER_RESULT

    def hold(self, size: int) -> None:
        """Count digests that stay in memory, because they can't be reduced to numbers as they arrive."""
        if not self.has_room(size):
            raise LimitExceeded(
                "max_query_results",
                "the expression needs too many distributions in memory at once; "
                "put sum directly around rate, sum by fewer labels or widen `step`",
            )
        self.held_bytes += size
