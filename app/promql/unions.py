"""Each point of a vector of distributions as a weighted union of digests, with no merge for each window."""

import itertools
from collections.abc import AsyncIterator
from typing import NamedTuple

import numpy as np

from app.columns._compiled import binary_column, binary_items
from app.columns.arrays import Binary, join, take
from app.promql.arrays import Floats, Indexes, expand
from app.promql.context import Context
from app.promql.vector import Terms
from tdigest import TDigest

# A longer window is made of merged blocks of pieces, which its neighbours share. From about this length
# on, the merges cost less than the searching that they save.
_LONGEST_RUN = 256
_BLOCK = 16
# A portion should hold the event loop for a few milliseconds. Its cost is counted in members, and
# decoding a window's new piece costs about as much as searching this many.
_PORTION_MEMBERS = 20_000
_MEMBERS_PER_DECODE = 30


class WeightedUnions(NamedTuple):
    """The leading arguments of `union_ranks` and `union_quantiles`."""

    stored: Binary
    bounds: Indexes
    places: Indexes
    scales: Floats


async def unions_of(terms: Terms, context: Context) -> AsyncIterator[tuple[Indexes, Indexes, WeightedUnions]]:
    """The points that have weight, a portion at a time: their rows, their steps and their unions."""
    steps = terms.first.shape[1]
    term, step = np.nonzero((terms.first < terms.stop) & np.isfinite(terms.divisor) & (terms.divisor != 0))
    order = np.argsort(point := terms.row[term] * steps + step, kind="stable")
    runs, point = (term[order], step[order]), point[order]
    first, stop, scales = terms.first[runs], terms.stop[runs], 1 / terms.divisor[runs]
    portion = np.cumsum(np.minimum(stop - first, _LONGEST_RUN) + _MEMBERS_PER_DECODE) // _PORTION_MEMBERS
    # A portion ends where a point does.
    cuts = np.unique(np.searchsorted(point, point[np.flatnonzero(np.diff(portion, prepend=-1))]))
    pieces = Pieces(terms.digests, context)
    for start, end in itertools.pairwise([*cuts.tolist(), len(point)]):
        run, place = await pieces.cover(first[start:end], stop[start:end])
        points, bounds = np.unique(point[start + run], return_index=True)
        needed, places = np.unique(place, return_inverse=True)
        stored = pieces.take(needed)
        yield (
            points // steps,
            points % steps,
            WeightedUnions(stored, np.append(bounds, len(run)), places, scales[start + run]),
        )
        await context.pace()


class Pieces:
    """Digests in time order. The merged blocks that long windows need get the places after them."""

    def __init__(self, digests: Binary, context: Context) -> None:
        self._digests = digests
        self._merged: list[bytes] = []
        self._context = context
        self._blocks: dict[tuple[int, int], int] = {}  # by size and number, a block's place

    def take(self, places: Indexes) -> Binary:
        """The digests at these places, which are in order."""
        own, merged = np.split(places, [np.searchsorted(places, len(self._digests))])
        blocks = [self._merged[place] for place in (merged - len(self._digests)).tolist()]
        return join([take(self._digests, own), *([binary_column(blocks)] if blocks else [])])

    async def cover(self, first: Indexes, stop: Indexes) -> tuple[Indexes, Indexes]:
        """Digests that make up each run of pieces, in order of run: the run, and the digest's place."""
        if (stop - first).max() <= _LONGEST_RUN:
            return expand(first, stop)
        runs, size = np.arange(len(first)), 1
        owners, places = [], []
        while len(runs):
            long = stop - first > _LONGEST_RUN
            inner_first = np.where(long, -(-first // _BLOCK) * _BLOCK, stop)
            inner_stop = np.where(long, stop // _BLOCK * _BLOCK, stop)
            for owner, numbers in (expand(first, inner_first), expand(inner_stop, stop)):
                distinct, inverse = np.unique(numbers, return_inverse=True)
                blocks = [await self._block(size, number) for number in distinct.tolist()]
                owners.append(runs[owner])
                places.append(np.array(blocks, dtype=np.int64)[inverse])
            runs, first, stop = runs[long], inner_first[long] // _BLOCK, inner_stop[long] // _BLOCK
            size *= _BLOCK
        order = np.argsort(run := np.concatenate(owners), kind="stable")
        return run[order], np.concatenate(places)[order]

    async def _block(self, size: int, number: int) -> int:
        if size == 1:
            return number
        if (size, number) not in self._blocks:
            places = [await self._block(size // _BLOCK, number * _BLOCK + n) for n in range(_BLOCK)]
            parts = binary_items(self.take(np.sort(places)))
            self._blocks[size, number] = len(self._digests) + len(self._merged)
            # Twice the compression, as in the engine's answers.
            self._merged.append(
                TDigest.merge_serialized(parts, 2 * self._context.settings.compression).to_bytes()
            )
            await self._context.pace()
        return self._blocks[size, number]
