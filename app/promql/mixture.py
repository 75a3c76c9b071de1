"""Quantiles of many overlapping windows, with no merge for each.

The rank of a value in a window is the sum of its ranks in the window's pieces, so a quantile can be
found by searching for the value whose rank reaches the target. Asking a digest for a few ranks costs
a hundredth of merging it, adds no error, and lets pieces have different weights. All windows are
searched together, so that each digest is called once a round for every window that holds it.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from app.pacing import Pacer
from app.promql.arrays import Flags, Floats, Indexes, expand
from tdigest import TDigest

# A longer window is made of merged blocks of pieces, which its neighbours share. From about this length
# on, the merges cost less than the ranks that they save.
_LONGEST_RUN = 48
_BLOCK = 16
# Each round cuts a bracket into this many parts. After a few, most brackets hold a single value.
_PARTS = 8
_ROUNDS = 4
# Inside a smooth stretch there is no single value to find. The search ends once the bracket holds less
# than half a sample and this share of the nearer tail, which is far below a digest's own error.
_TAIL_TOLERANCE = 1e-3
# Ranks and shares are rounded; these keep a sample that reaches its target exactly from missing it.
_TARGET_SLACK = 1 - 1e-13
_SHARE_SLACK = 1 - 2.0**-50
_SIGN_MASK = np.int64(2**63 - 1)


class Pieces:
    """Digests in time order, and the merged blocks of them that long windows have needed so far."""

    def __init__(self, digests: Sequence[TDigest], pacer: Pacer) -> None:
        self.digests = list(digests)
        self._pacer = pacer
        self._blocks: dict[tuple[int, int], int] = {}  # by size and number, the place in `digests`

    async def cover(self, first: Indexes, stop: Indexes) -> tuple[Indexes, Indexes]:
        """Digests that make up each run of pieces: the run, and the digest's place in `digests`."""
        runs, size = np.arange(len(first)), 1
        owners, places = [], []
        while len(runs):
            long = stop - first > _LONGEST_RUN
            inner_first = np.where(long, -(-first // _BLOCK) * _BLOCK, stop)
            inner_stop = np.where(long, stop // _BLOCK * _BLOCK, stop)
            for owner, numbers in (expand(first, inner_first), expand(inner_stop, stop)):
                if size > 1:
                    distinct, inverse = np.unique(numbers, return_inverse=True)
                    blocks = [await self._block(size, number) for number in distinct.tolist()]
                    numbers = np.array(blocks, dtype=np.int64)[inverse]
                owners.append(runs[owner])
                places.append(numbers)
            runs, first, stop = runs[long], inner_first[long] // _BLOCK, inner_stop[long] // _BLOCK
            size *= _BLOCK
        return np.concatenate(owners), np.concatenate(places)

    async def _block(self, size: int, number: int) -> int:
        if size == 1:
            return number
        if (size, number) not in self._blocks:
            places = [await self._block(size // _BLOCK, number * _BLOCK + n) for n in range(_BLOCK)]
            parts = [self.digests[place] for place in places]
            self._blocks[size, number] = len(self.digests)
            self.digests.append(TDigest.merge_all(parts, max(part.compression for part in parts)))
            if self._pacer.due():
                await self._pacer.pause()
        return self._blocks[size, number]


class Mixtures:
    """Weighted unions of digests, numbered from 0. Each member has its mixture, digest and scale."""

    def __init__(self, digests: Sequence[TDigest], mixture: Indexes, place: Indexes, scale: Floats) -> None:
        order = np.argsort(place, kind="stable")
        self._all_digests = digests
        self._mixture, self._place, self._scale = mixture[order], place[order], scale[order]
        places, starts, self._uses = np.unique(self._place, return_index=True, return_counts=True)
        self._digests = [digests[place] for place in places.tolist()]
        self._bounds = np.append(starts, len(place))
        self._weight = self._scale * np.repeat([digest.count for digest in self._digests], self._uses)
        self.totals: Floats = np.bincount(self._mixture, self._weight).astype(np.float64)

    def ranks(self, points: Floats) -> Floats:
        """The weight at or below each point. `points` has a row for each mixture."""
        width = points.shape[1]
        weights = self._ask("cdf", points[self._mixture]) * self._weight[:, None]
        cells = (self._mixture * width)[:, None] + np.arange(width)
        return np.bincount(cells.ravel(), weights.ravel()).astype(np.float64).reshape(points.shape)

    async def quantiles(self, q: Floats, pacer: Pacer) -> Floats:
        """For each mixture, the smallest value whose rank reaches its `q` of the total."""
        if (q == q[0]).all():
            share = float(q[0])
            own = np.repeat([digest.quantile(share) for digest in self._digests], self._uses)
        else:
            own = self._ask("quantile", q[self._mixture])
        # The answer lies between the least and the greatest of the members' own quantiles.
        least, greatest = -self._greatest(-own), self._greatest(own)
        answers = np.where(q == 0, least, greatest)
        unsettled = (least < greatest) & (q > 0) & (q < 1)
        pending, mixtures = np.arange(len(q)), self
        low, high = _ordinals(least) - 1, _ordinals(greatest)
        while unsettled.any():
            if not unsettled.all():
                mixtures = mixtures._only(unsettled)
            pending, low, high = pending[unsettled], low[unsettled], high[unsettled]
            low, high, unsettled = await mixtures._narrow(q[pending], low, high, pacer)
            answers[pending] = _floats(high)
        return answers

    async def _narrow(
        self, q: Floats, low: Indexes, high: Indexes, pacer: Pacer
    ) -> tuple[Indexes, Indexes, Flags]:
        """Shrink brackets whose `low` falls short of the target and whose `high` reaches it."""
        target, rows = q * self.totals * _TARGET_SLACK, np.arange(len(q))
        low_rank = np.zeros(len(q))
        for _ in range(_ROUNDS):
            stride = np.maximum(high // _PARTS - low // _PARTS, 1)
            edges = np.minimum(low[:, None] + stride[:, None] * np.arange(_PARTS + 1), high[:, None])
            edges[:, -1] = high
            ranks = np.column_stack((low_rank, self.ranks(_floats(edges[:, 1:-1]))))
            short = (ranks[:, 1:] < target[:, None]).sum(axis=1)
            low, high, low_rank = edges[rows, short], edges[rows, short + 1], ranks[rows, short]
            if pacer.due():
                await pacer.pause()
        # Move `high` down to the last value that any member holds, and see if the one before falls short.
        shares = self._ask("cdf", _floats(high)[self._mixture])
        held = np.where(shares > 0, self._ask("quantile", shares * _SHARE_SLACK), -np.inf)
        high = np.clip(_ordinals(self._greatest(held)), low + 1, high)
        exact = (high == low + 1) | (self.ranks(_floats(high - 1)[:, None])[:, 0] < target)
        inside = np.bincount(self._mixture, shares * self._weight) - low_rank
        tolerance = np.minimum(_TAIL_TOLERANCE * np.minimum(q, 1 - q) * self.totals, self._scale.min() / 2)
        return low, high, ~exact & (inside > tolerance)

    def _ask(self, method: str, arguments: Floats) -> Floats:
        """Call each digest once, with the rows of `arguments` that belong to its members."""
        call, flat = getattr(TDigest, method), arguments.ravel()
        spans = itertools.pairwise((self._bounds * (len(flat) // len(arguments))).tolist())
        answers = [call(digest, flat[a:b]) for digest, (a, b) in zip(self._digests, spans, strict=True)]
        return np.concatenate(answers).reshape(arguments.shape)

    def _greatest(self, values: Floats) -> Floats:
        greatest = np.full(len(self.totals), -np.inf)
        np.maximum.at(greatest, self._mixture, values)
        return greatest

    def _only(self, wanted: Flags) -> "Mixtures":
        kept, numbers = wanted[self._mixture], np.cumsum(wanted) - 1
        return Mixtures(self._all_digests, numbers[self._mixture[kept]], self._place[kept], self._scale[kept])


def _ordinals(values: Floats) -> Indexes:
    """Floats as integers in the same order, neighbours one apart. Cutting these evenly suits any scale."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return np.where(bits < 0, -(bits & _SIGN_MASK), bits)


def _floats(ordinals: Indexes) -> Floats:
    return np.copysign(np.abs(ordinals).view(np.float64), ordinals)
