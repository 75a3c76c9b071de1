"""Closing: sorting the rows of segments into the runs that become blocks. The functions here block."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from app.columns.arrays import Binary, Ints, blanks, distinct_times
from app.columns.keys import united
from app.columns.rows import concatenate
from app.history import recent
from app.history.hiding import hidden_among
from app.history.policy import next_steps, partition_of
from app.history.recent import Recent
from app.history.runs import MemoryRun
from app.series.tiers import ALL_TIME_WIDTH, Layout
from app.store.frames import FRESH
from app.store.manifest import Deletion
from app.store.store import Segment

_Destination: TypeAlias = tuple[int, tuple[int, ...], int]  # width, what it owes, partition


def sort_segments(
    fetched: Iterable[tuple[Segment, bytes]], layout: Layout, deletions: Sequence[Deletion], now: float
) -> tuple[list[MemoryRun], dict[Segment, str]]:
    """A run for each block that the segments call for, and why any segment could not be read."""
    keys = blanks(0)

    def number(columns: list[Binary]) -> list[Ints]:
        nonlocal keys
        keys, places = united(columns)
        return places

    loaded, damaged = recent.load(fetched, number)
    shares: dict[_Destination, list[Recent]] = defaultdict(list)
    for part, hidden in zip(loaded, hidden_among(keys, deletions, [p.epoch for p in loaded]), strict=True):
        part = part.where(~hidden[part.rows.series])
        times, places = distinct_times(part.rows.time)
        chosen: dict[_Destination, list[int]] = defaultdict(list)
        for place, time in enumerate(times.tolist()):
            for destination in _destinations(part.width, time, layout, now):
                chosen[destination].append(place)
        for destination, wanted in chosen.items():
            shares[destination].append(
                part if len(wanted) == len(times) else part.where(np.isin(places, wanted))
            )

    epoch = deletions[-1].epoch if deletions else 0
    runs = []
    for (width, owes, _), parts in shares.items():
        counts = ALL_TIME_WIDTH in (width, *owes)
        ledgers = [part.ledger() for part in parts if counts]
        runs.append(MemoryRun(width, owes, epoch, keys, concatenate([part.rows for part in parts]), ledgers))
    return runs, damaged


def _destinations(width: int, time: int, layout: Layout, now: float) -> list[_Destination]:
    if width == FRESH:
        widths = layout.widths(time, now)
    else:
        widths = (width,) if width == ALL_TIME_WIDTH or layout.expiry(width, time, time + width) > now else ()
    return [
        (next_width, owes, partition_of(time, next_width, layout)) for next_width, owes in next_steps(widths)
    ]
