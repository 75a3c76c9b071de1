"""The answer to a query: a digest for each group and step, as columns or one group at a time."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.columns._compiled import binary_column, binary_items, summarize
from app.columns.arrays import Binary, Floats, Ints, Longs, take
from app.columns.catalog import Catalog
from app.columns.keys import bytewise_order
from app.columns.rows import is_identity
from app.pacing import Pacer
from app.query.reading import Merged
from app.query.selection import Grouping, Selection, group_labels
from app.series.plan import Plan
from tdigest import TDigest


class Group(NamedTuple):
    """The merged samples of some series, by the start of each step that has any."""

    labels: dict[str, str]
    digests: dict[int, TDigest]
    series: dict[int, int]  # how many had samples


@dataclass(slots=True)
class Table:
    """A row for each group and step that has samples. Groups are in label order, and steps in time order."""

    groups: Ints  # as the selection numbers them
    group_keys: list[bytes]  # as `Grouping.of` gives them
    bounds: Longs  # group n has the rows from bounds[n] up to bounds[n + 1]
    times: Longs  # the start of each row's step
    series: Ints
    digests: Binary

    @classmethod
    def of(
        cls,
        merged: Merged,
        groups: Ints,
        step_times: Longs,
        selection: Selection,
        grouping: Grouping,
        catalog: Catalog,
    ) -> "Table":
        """The rows of some groups, any of which may have none."""
        keys = [grouping.of(catalog.keys[series]) for series in selection.firsts[groups].tolist()]
        if len(keys) > 1:
            order = bytewise_order(binary_column(keys))
            groups, keys = groups[order], [keys[n] for n in order.tolist()]
        rows = merged.rows
        starts, stops = rows.series.searchsorted(groups), rows.series.searchsorted(groups, "right")
        bounds = np.append(0, np.cumsum(stops - starts))
        chosen = np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], stops - starts)
        digests = rows.digests if is_identity(chosen, len(rows)) else take(rows.digests, chosen)
        return cls(
            groups,
            keys,
            bounds,
            step_times[rows.time[chosen]],
            merged.series[chosen],
            digests,
        )

    def summary(self, quantiles: Floats | None = None) -> Floats:
        """For each row: count, sum, min, max, and then the quantiles.

        It takes microseconds a row, with no GIL.
        """
        return summarize(self.digests, quantiles)


@dataclass(slots=True)
class Answer:
    plan: Plan
    table: Table
    problems: list[str]  # why it is partial
    totals: Floats | None = None  # of a scrape: each group's count, sum and minimum over all time

    @property
    def partial(self) -> bool:
        return bool(self.problems)

    @property
    def warnings(self) -> list[str]:
        return self.problems + self.plan.warnings

    @property
    async def groups(self) -> AsyncIterator[Group]:
        table, pacer = self.table, Pacer()
        bounds = table.bounds.tolist()
        for key, start, stop in zip(table.group_keys, bounds, bounds[1:], strict=False):
            times, digests = table.times[start:stop].tolist(), {}
            for time, stored in zip(times, binary_items(table.digests[start:stop]), strict=True):
                digests[time] = TDigest.from_bytes(stored)
                if pacer.due():
                    await pacer.pause()
            yield Group(
                group_labels(key), digests, dict(zip(times, table.series[start:stop].tolist(), strict=True))
            )
