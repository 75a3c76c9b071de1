"""Selectors, read through the query engine as distributions over each step's window."""

from collections.abc import AsyncIterator, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from app.promql import histograms
from app.promql.arrays import Floats, range_sums
from app.promql.catalog import Names, Resolved, View
from app.promql.context import Context
from app.promql.nodes import Clause, Select
from app.promql.thresholds import thresholds_of
from app.promql.vector import Kind, Labels, Terms, Vector
from app.promql.windows import Windows, plan_windows
from app.query.engine import Engine
from app.query.selection import Grouping
from app.series.identity import NAME
from app.series.plan import Plan, plan_all_time
from app.series.tiers import Layout
from tdigest import TDigest

# Groups are handed on once they have this many digests or points, so that few digests are in memory.
_PORTION = 4096
# Fractional weights add up to slightly different totals in different orders.
_COUNT_TOLERANCE = 1 + 1e-12
_COUNTERS_LEFT_OUT = "counters are left out while some of their samples can't be read, so that none falls"


@dataclass(frozen=True, slots=True)
class Need:
    """What the rest of the expression needs of a selector. Needing less makes the read cheaper."""

    summed: Clause | None = None  # the series will be summed by this, so the engine may merge them
    idle: bool = True  # a series with an empty window matters, as a zero
    values: bool = True  # false if only presence matters


@dataclass(slots=True)
class _Portion:
    """Some groups of one read, with their digests in a single list, by group and then by time."""

    labels: list[Labels] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)
    digests: list[TDigest] = field(default_factory=list)

    def in_windows(self, windows: Windows) -> Vector:
        """Each group's distribution in each window."""
        rows, pieces = np.arange(len(self.labels)), len(windows.piece_starts)
        # Numbering the pieces on from group to group lets one search place the edges of all of them.
        numbers = np.repeat(rows, self.sizes) * pieces + np.searchsorted(windows.piece_starts, self.starts)
        first, stop, recent = (
            np.searchsorted(numbers, rows[:, None] * pieces + edges)
            for edges in (windows.first, windows.stop, windows.recent)
        )
        terms = Terms(self.digests, rows, first, stop, np.broadcast_to(windows.divisor, first.shape))
        kinds = np.full(len(rows), Kind.NATIVE.value)
        return Vector(self.labels, kinds, recent < stop, np.zeros(first.shape), terms).masked(
            windows.answerable
        )

    def as_counters(self, windows: Windows, totals: list[TDigest]) -> Vector:
        """Each group's distribution up to each window's end, given its all-time digest."""
        vector = self.in_windows(windows)
        rows, until = vector.terms.row, vector.terms.stop
        group_stop = np.cumsum(self.sizes)
        group_first = group_stop - self.sizes
        in_pieces = range_sums(
            np.array([[d.count] for d in self.digests]).reshape(-1, 1), group_first, group_stop
        )
        has_more = np.array([[total.count] for total in totals]) > in_pieces * _COUNT_TOLERANCE
        own_total, ones = len(self.digests) + rows[:, None], np.ones(until.shape, np.int64)
        # Two terms for each group: the pieces so far and nothing, or the total less the later pieces.
        terms = Terms(
            [*self.digests, *totals],
            np.tile(rows, 2),
            np.concatenate((np.where(has_more, own_total, group_first[:, None]) * ones, until)),
            np.concatenate(
                (np.where(has_more, own_total + 1, until), np.where(has_more, group_stop[:, None], until))
            ),
            np.concatenate((ones, -ones)).astype(np.float64),
        )
        return replace(vector, terms=terms).masked(vector.present)


class _Incomplete(Exception):
    """A counter's read was partial."""


class Reader:
    def __init__(
        self, engine: Engine, names: Names, context: Context, layout: Layout, now: float, times: Floats
    ) -> None:
        self._engine = engine
        self._names = names
        self._context = context
        self._layout = layout
        self._now = now
        self._times = times
        # `count - bucket` is only right if both saw the same samples, so they share one read.
        self.shares_reads = False
        self._shared: dict[Hashable, list[Vector]] = {}
        self._shared_bytes = 0
        self.read_counters = False

    async def vector(self, select: Select, need: Need) -> Vector:
        """All the series of a selector. With `need.summed`, several may have the same labels."""
        context, steps = self._context, len(self._times)
        parts: list[Vector] = []
        for resolved in await self._names.resolve(select.matchers):
            try:
                parts.append(await self._view(select, resolved, need))
            except _Incomplete:
                context.warn(_COUNTERS_LEFT_OUT)
        vector = Vector.joined(parts, steps)
        context.check_size(len(vector), steps)
        return vector if need.summed or not select.function else vector.distinct()

    async def _view(self, select: Select, resolved: Resolved, need: Need) -> Vector:
        context, view = self._context, resolved.view
        thresholds = thresholds_of(
            select.matchers if view is View.BUCKET else (), context.settings.max_regex_bytes
        )
        parts, rows = [], 0
        async for part in self.distributions(select, resolved, need):
            if thresholds.named is not None:
                part = await histograms.buckets(part, thresholds.named, context)
            elif view in (View.COUNT, View.SUM) or not need.values:
                values = histograms.sums(part) if view is View.SUM else histograms.counts(part)
                part = Vector.of_numbers(part.labels, values, part.present)
            else:
                context.hold(_size(part.terms.digests))
            parts.append(part)
            context.check_size(rows := rows + len(part), part.steps)
        vector = Vector.joined(parts, len(self._times))
        if vector.has(Kind.CLASSIC) and not thresholds.is_open:
            rungs = {
                bound: text for bound, text in histograms.ladder(vector).items() if thresholds.accepts(text)
            }
            return await histograms.buckets(vector, rungs, context)
        return vector

    async def distributions(self, select: Select, resolved: Resolved, need: Need) -> AsyncIterator[Vector]:
        """The groups of one view as distributions, a portion at a time."""
        grouping = await self._grouping(select, need.summed)
        if not select.function:
            need = replace(need, idle=True)
        key = (
            tuple(selector.text for selector in resolved.selectors),
            grouping,
            replace(select, matchers=()),
            need.idle,
            need.values,
        )
        kind = Kind.CLASSIC if resolved.view is View.BUCKET else Kind.NATIVE
        async for part in self._shared_read(key, select, resolved, grouping, need):
            shown = await self._names.shown_labels({label for labels in part.labels for label in labels})
            rows = [{shown[k]: v for k, v in labels.items() if k != NAME} for labels in part.labels]
            if not select.function:
                for row, labels in zip(rows, part.labels, strict=True):
                    if NAME in labels:
                        row[NAME] = resolved.names[labels[NAME]]
            yield replace(part, labels=rows, kinds=np.full(len(rows), kind.value))
            await self._context.pace()

    async def _grouping(self, select: Select, summed: Clause | None) -> Grouping:
        if summed is None:
            return Grouping(without=True)
        labels = await self._names.stored_labels(summed.labels)
        keeps_name = summed.keeps(NAME) and not select.function
        return Grouping(labels | {NAME} if keeps_name != summed.without else labels, summed.without)

    async def _shared_read(
        self, key: Hashable, select: Select, resolved: Resolved, grouping: Grouping, need: Need
    ) -> AsyncIterator[Vector]:
        if key in self._shared:
            for part in self._shared[key]:
                yield part
            return
        cumulative = need.values and not select.function
        windows = plan_windows(
            select,
            self._times,
            self._layout,
            self._now,
            self._context.settings,
            with_idle=need.idle,
            cumulative=cumulative,
        )
        self._context.warn(*windows.warnings)
        if not windows.plan.buckets:
            return
        kept: list[Vector] | None = [] if self.shares_reads else None
        size = self._shared_bytes
        async for part in (self._counters if cumulative else self._rates)(resolved, grouping, windows):
            if kept is not None:
                size += _size(part.terms.digests)
                kept = [*kept, part] if self._context.has_room(size) else None
            yield part
        if kept is not None:
            self._shared[key], self._shared_bytes = kept, size

    async def _portions(
        self, resolved: Resolved, grouping: Grouping, plan: Plan, *, whole: bool = False
    ) -> AsyncIterator[_Portion]:
        """With `whole`, a read that turns out partial ends in _Incomplete."""
        answer = await self._engine.read(resolved.selectors, grouping, plan, self._context.ticket)
        portion = _Portion()
        async for group in answer.groups:
            starts = sorted(group.digests)
            portion.labels.append(group.labels)
            portion.sizes.append(len(starts))
            portion.starts += starts
            portion.digests += map(group.digests.__getitem__, starts)
            if max(len(portion.digests), len(portion.labels) * len(self._times)) >= _PORTION:
                yield portion
                portion = _Portion()
        if portion.labels:
            yield portion
        self._context.warn(*answer.warnings)
        if whole and answer.partial:
            raise _Incomplete

    async def _rates(self, resolved: Resolved, grouping: Grouping, windows: Windows) -> AsyncIterator[Vector]:
        async for portion in self._portions(resolved, grouping, windows.plan):
            yield portion.in_windows(windows).pruned()

    async def _counters(
        self, resolved: Resolved, grouping: Grouping, windows: Windows
    ) -> AsyncIterator[Vector]:
        """A counter is all the pieces up to its step. Being one read, that can't fall under steady writes.

        The all-time digest stands in only where it has more: samples that the pieces don't reach.
        """
        all_time: dict[frozenset[tuple[str, str]], TDigest] = {}
        async for portion in self._portions(resolved, grouping, plan_all_time(), whole=True):
            owners = [labels for labels, size in zip(portion.labels, portion.sizes, strict=True) if size]
            all_time.update(
                zip((frozenset(labels.items()) for labels in owners), portion.digests, strict=True)
            )
            self._context.hold(_size(portion.digests))
        async for portion in self._portions(resolved, grouping, windows.plan, whole=True):
            totals = [all_time.pop(frozenset(labels.items()), None) for labels in portion.labels]
            yield portion.as_counters(
                windows, [TDigest() if total is None else total for total in totals]
            ).pruned()
        self.read_counters = True


def _size(digests: Sequence[TDigest]) -> int:
    return sum([digest.nbytes for digest in digests])
