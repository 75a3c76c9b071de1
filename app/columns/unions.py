"""Unions: a few digests that answer as one, without being merged."""

from dataclasses import dataclass

import numpy as np

from app.columns._compiled import binary_items, digest_ranks, summarize_unions
from app.columns.arrays import Binary, Floats, Longs
from tdigest import TDigest

NO_QUANTILES = np.zeros(0)


@dataclass(frozen=True, slots=True)
class Unions:
    """Its methods take microseconds a digest, and release the GIL."""

    digests: Binary  # sound, and none of them empty
    bounds: Longs  # union n has the digests from bounds[n] up to bounds[n + 1], and at least one
    compression: int  # at which a union is merged

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def slice(self, start: int, stop: int) -> "Unions":
        bounds = self.bounds[start : stop + 1]
        return Unions(self.digests[bounds[0] : bounds[-1]], bounds - bounds[0], self.compression)

    def merged(self, number: int) -> TDigest:
        members = binary_items(self.digests[self.bounds[number] : self.bounds[number + 1]])
        if len(members) == 1:
            return TDigest.from_bytes(members[0])
        return TDigest.merge_serialized(members, self.compression)

    def summary(self, quantiles: Floats = NO_QUANTILES) -> Floats:
        """For each union: count, sum, min, max, and then the quantiles."""
        summary = summarize_unions(self.digests, self.bounds, quantiles)
        # A sum may overflow on its way, and yet be finite in the end.
        for number in np.flatnonzero(~np.isfinite(summary[:, 1])).tolist():
            summary[number, 1] = self.merged(number).sum
        return summary

    def ranks(self, points: Floats, *, mid: bool = False) -> Floats:
        """For each union, the weight at or below each point. `mid` counts half of the weight at a point."""
        ranks: Floats = np.add.reduceat(digest_ranks(self.digests, points, mid), self.bounds[:-1])
        return ranks
