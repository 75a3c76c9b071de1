"""Queries, scrapes and listings: everything that reads, behind one object."""

from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field

from app.ingest.head import Head
from app.pacing import Pacer
from app.query.budget import Ticket
from app.query.reader import Group, Reader
from app.query.selection import Grouping, Selection, add_local, group, pending_on, select
from app.series.identity import labels_of, sortable
from app.series.plan import Plan, plan_all_time, plan_range
from app.series.selector import EVERYTHING, Selector
from app.series.tiers import MAX_SKEW
from app.store import index
from app.store.store import Store


@dataclass(frozen=True, slots=True)
class Query:
    selectors: Sequence[Selector]
    grouping: Grouping = field(default_factory=Grouping)
    window: float | None = None
    start: float | None = None
    end: float | None = None
    step: float | None = None


@dataclass(slots=True)
class Answer:
    """`groups` can be read once; after that, `partial` and `warnings` are final."""

    plan: Plan
    groups: AsyncIterator[Group]
    _reader: Reader

    @property
    def partial(self) -> bool:
        return bool(self._reader.failed or self._reader.damaged)

    @property
    def warnings(self) -> list[str]:
        return self._reader.warnings + self.plan.warnings


class Engine:
    def __init__(self, store: Store, head: Head) -> None:
        self._store = store
        self._head = head

    def _plan(self, query: Query) -> Plan:
        if query.window is None and query.start is None and query.end is None:
            return plan_all_time()
        settings, now = self._store.settings, self._store.clock()
        # A range that ends now has to hold a sample from this very instant.
        end = int(now) + 1 if query.end is None else query.end
        start = query.start or 0.0
        if query.window is not None:
            start = (now if query.end is None else end) - query.window
        return plan_range(
            self._store.meta.layout,
            now,
            start,
            max(start, end),
            step=query.step,
            align=query.start is None and query.end is None,
            horizon=now + settings.max_future + MAX_SKEW,
            max_steps=settings.max_steps,
        )

    async def query(self, query: Query, ticket: Ticket, result_size: int = 1) -> Answer:
        return await self.read(query.selectors, query.grouping, self._plan(query), ticket, result_size)

    async def read(
        self,
        selectors: Sequence[Selector],
        grouping: Grouping,
        plan: Plan,
        ticket: Ticket,
        result_size: int = 1,
    ) -> Answer:
        """One digest for each group and step of any plan."""
        steps = plan.step_count
        selection = await select(self._store, self._head, selectors, plan.start or 0, ticket, steps)
        groups = await group(selection, grouping)
        ticket.check_results(len(groups), steps, result_size)
        reader = Reader(self._store, self._head, plan, selection.failed)
        return Answer(plan, reader.read(groups, ticket), reader)

    async def scrape(self, query: Query, ticket: Ticket, result_size: int) -> Answer:
        """Groups with a recent write, from stored samples only: those are what can never be lost."""
        plan = self._plan(query)
        active_since = self._store.clock() - self._store.settings.idle_timeout
        selection = await select(self._store, None, query.selectors, active_since, ticket)
        groups = await group(selection, query.grouping)
        if query.grouping != Grouping(without=True):
            # A group's count has to include its idle members, or it would fall as they go idle.
            active = {group_key for group_key, _ in groups}
            if not selection.failed:  # a second time-out would outlast the scraper's patience
                selection = await select(self._store, None, query.selectors, 0, ticket)
                groups = [entry for entry in await group(selection, query.grouping) if entry[0] in active]
            if selection.failed:  # any group may have members that we couldn't see
                groups = []
        if result_size > 1:  # however many series the caps allow, an ordinary scrape has to work
            ticket.check_results(len(groups), 1, result_size)
        reader = Reader(self._store, None, plan, selection.failed)
        return Answer(plan, reader.read(groups, ticket), reader)

    async def series(self, selectors: Sequence[Selector], ticket: Ticket) -> tuple[list[bytes], bool]:
        """The `sortable` keys of the matching series in order, and whether some may be missing."""
        selection = await select(self._store, self._head, selectors or [EVERYTHING], 0, ticket)
        ordered = await Pacer().sorted([sortable(key) for key in selection.series.values()])
        return ordered, bool(selection.failed)

    async def labels(
        self, label: str | None, selectors: Sequence[Selector], ticket: Ticket
    ) -> tuple[list[str], bool]:
        """The values of a label, or with None the label names, in order; and whether some may be missing."""
        texts: set[str] = set()
        if selectors:
            selection = await select(self._store, self._head, selectors, 0, ticket)
        else:
            selection, local = Selection(), list(self._head.unlisted)
            texts = await index.distinct(self._store, label, selection.failed)
            await add_local(selection, local + pending_on(self._head, selection.failed), [EVERYTHING])
        pacer = Pacer()
        for key in selection.series.values():
            labels = labels_of(key)
            if label is None:
                texts.update(labels)
            elif label in labels:
                texts.add(labels[label])
            if pacer.due():
                await pacer.pause()
        return await pacer.sorted(list(texts)), bool(selection.failed)
