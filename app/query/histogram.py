"""Histograms from digests, on edges that several digests share."""

import math

import numpy as np

from app.columns.arrays import Floats
from app.columns.unions import Unions
from tdigest import TDigest


def edges_between(low: float, high: float, bins: int, *, log: bool, least_positive: float) -> Floats:
    """On a log scale that starts at or below zero, the first bin runs up to `least_positive`."""
    if not log or high <= 0 or (low <= 0 and bins == 1):
        edges = _spread(low, high, bins)
    elif low > 0:
        edges = _spread_log(low, high, bins)
    else:
        edges = np.concatenate(([low], _spread_log(min(least_positive, high), high, bins - 1)))
    edges = np.maximum.accumulate(np.clip(edges, low, high))
    edges[0], edges[-1] = low, high
    return edges


def _spread(low: float, high: float, bins: int) -> Floats:
    if math.isfinite(high - low):
        return np.linspace(low, high, bins + 1)
    return np.linspace(low / 2, high / 2, bins + 1) * 2


def _spread_log(low: float, high: float, bins: int) -> Floats:
    with np.errstate(over="ignore"):
        return np.geomspace(low, high, bins + 1)


def least_positive(digest: TDigest) -> float:
    if digest.min > 0:
        return digest.min
    means = digest.centroids()[0]
    return float(means[means > 0].min(initial=digest.max if digest.max > 0 else math.inf))


def counts_in(unions: Unions, totals: Floats, edges: Floats) -> Floats:
    """For each union, whose weight is given: the weight below the edges, in each bin, and above them.

    As in NumPy, a bin holds its lower edge, and the last one its upper edge too.
    """
    with np.errstate(over="ignore"):
        just_below = np.maximum(np.nextafter(edges[:-1], -np.inf), np.finfo(np.float64).min)
    ranks, totals = unions.ranks(np.append(just_below, edges[-1])), totals[:, None]
    ranks = np.minimum(np.where(totals % 1 == 0, np.round(ranks), ranks), totals)
    return np.diff(ranks, prepend=0.0, append=totals)
