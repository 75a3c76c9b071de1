"""From an answer's digests to the figures that users ask for."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from typing import Any, TypeAlias

import numpy as np

from app.columns._compiled import binary_items, summarize
from app.columns.arrays import Binary, Floats
from app.pacing import Pacer
from app.query import histogram
from app.query.answer import Answer, Table
from app.query.selection import group_labels
from app.series.times import format_time
from tdigest import TDigest

Result: TypeAlias = dict[str, Any]
Statistic: TypeAlias = Callable[[TDigest], Result]  # the fields that it adds to a result
# Rows that are summarized at a time: about a millisecond of work.
_BATCH = 384


def plain(number: float) -> float | int:
    """Whole counts without the `.0`."""
    return int(number) if number.is_integer() and abs(number) < 2**63 else number


async def results(
    answer: Answer, quantiles: dict[str, float] | None = None, statistic: Statistic | None = None
) -> AsyncIterator[list[Result]]:
    """A result for each group and step, some at a time. `quantiles` are by the names to give them."""
    table, pacer, stepped = answer.table, Pacer(), answer.plan.step is not None
    names = list(quantiles or ())
    points = np.array(list(quantiles.values())) if quantiles else None
    owners = np.repeat(np.arange(len(table.group_keys)), np.diff(table.bounds))
    owner, labels = -1, {}
    async for start, summary in _summaries(table.digests, points):
        rows, batch = slice(start, start + len(summary)), []
        counts, sums, lows, highs = summary[:, :4].T
        with np.errstate(over="ignore"):
            means = np.clip(sums / counts, lows, highs)
        for row in np.flatnonzero(~np.isfinite(sums)).tolist():
            means[row] = _digest(table, start + row).mean
        whole = (counts % 1 == 0).all() and counts.max() < 2**63
        columns = (
            owners[rows],
            table.times[rows],
            table.series[rows],
            sums,
            means,
            lows,
            highs,
            summary[:, 4:],
        )
        for count, group, time, series, total, mean, least, most, values in zip(
            counts.astype(np.int64).tolist() if whole else map(plain, counts.tolist()),
            *(column.tolist() for column in columns),
            strict=True,
        ):
            if group != owner:
                owner, labels = group, group_labels(table.group_keys[group])
            result = {
                "labels": labels,
                "series": series,
                "count": count,
                "sum": total,
                "mean": mean,
                "min": least,
                "max": most,
            }
            if stepped:
                result["time"] = format_time(time)
            if names:
                result["quantiles"] = dict(zip(names, values, strict=False))
            batch.append(result)
        if statistic:
            for result, stored in zip(batch, binary_items(table.digests[rows]), strict=True):
                result.update(statistic(TDigest.from_bytes(stored)))
                if pacer.due():
                    await pacer.pause()
        yield batch
        if pacer.due():
            await pacer.pause()


async def _summaries(digests: Binary, quantiles: Floats | None) -> AsyncIterator[tuple[int, Floats]]:
    """Each batch's first row and its summary. A thread works on the next while the caller has this one."""
    loop, summary = asyncio.get_running_loop(), summarize(digests[:_BATCH], quantiles)
    for start in range(0, len(digests), _BATCH):
        rest = digests[start + _BATCH :][:_BATCH]
        following = loop.run_in_executor(None, summarize, rest, quantiles) if len(rest) else None
        yield start, summary
        if following:
            summary = await following


def _digest(table: Table, row: int) -> TDigest:
    return TDigest.from_bytes(table.digests[row].as_py())


def cdf(thresholds: dict[str, float], ties: str) -> Statistic:
    points = np.array(list(thresholds.values()))
    return lambda digest: {"cdf": dict(zip(thresholds, digest.cdf(points, ties=ties).tolist(), strict=True))}


def trimmed_mean(low: float, high: float) -> Statistic:
    return lambda digest: {"trimmed_mean": digest.trimmed_mean(low, high)}


async def shared_edges(
    answer: Answer, bins: int, low: float | None, high: float | None, *, log: bool
) -> Floats:
    """Edges of bins for all of an answer's digests, of which there must be some."""
    summary, pacer = await asyncio.to_thread(answer.table.summary), Pacer()
    least, most = float(summary[:, 2].min()), float(summary[:, 3].max())
    positive = float(summary[:, 2][summary[:, 2] > 0].min(initial=math.inf))
    for row in np.flatnonzero(summary[:, 2] <= 0).tolist() if log else ():
        positive = min(positive, histogram.least_positive(_digest(answer.table, row)))
        if pacer.due():
            await pacer.pause()
    first = low if low is not None else min(least, math.inf if high is None else high)
    last = high if high is not None else max(most, first)
    return histogram.edges_between(first, last, bins, log=log, least_positive=positive)


def bin_counts(edges: Floats, written: object) -> Statistic:
    """`written` stands for the edges in each result."""

    def statistic(digest: TDigest) -> Result:
        below, *counts, above = map(plain, histogram.counts_in(digest, edges).tolist())
        return {"edges": written, "counts": counts, "below": below, "above": above}

    return statistic
