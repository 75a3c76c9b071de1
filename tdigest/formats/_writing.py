"""What every encoder shares: centroids reshaped so that a foreign reader draws the same distribution."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdigest import TDigest
from tdigest.formats._reading import MAX_COUNT, Floats, FormatError, Mask

USE_FLOAT64 = "; the java, json and native formats can"
# A weight that would have to be split into more parts than this is refused, to keep the output small.
MAX_PARTS = 100
# Rounding to float32 may move a mean by this share of its size, and in the middle half of the data by this
# share of that half's width. Ordinary values move by 1e-7, so only real damage is refused.
MAX_RELATIVE_ROUNDING, MAX_BULK_ROUNDING = 1e-4, 0.01


class Centroids(NamedTuple):
    means: Floats
    weights: Floats
    exact: Mask  # the centroid holds one distinct value

    def replace(self, index: int, means: list[float], weights: list[float], exact: list[bool]) -> "Centroids":
        parts = (means, weights, exact)
        return Centroids(
            *(np.r_[old[:index], new, old[index + 1 :]] for old, new in zip(self, parts, strict=True))
        )

    def mirrored(self) -> "Centroids":
        return Centroids(-self.means[::-1], self.weights[::-1], self.exact[::-1])

    def split(self, pieces: dict[int, list[float]]) -> "Centroids":
        """Each centroid that `pieces` names becomes several of the given weights, at the same mean."""
        weights = [pieces.get(index, [weight]) for index, weight in enumerate(self.weights.tolist())]
        repeats = np.array([len(part) for part in weights], dtype=np.intp)
        flat = np.array([weight for part in weights for weight in part], dtype=np.float64)
        return Centroids(self.means.repeat(repeats), flat, self.exact.repeat(repeats))


class Export(NamedTuple):
    centroids: Centroids
    compression: int
    low: float
    high: float


def centroids_of(digest: TDigest, *, whole_weights: bool = False) -> Centroids:
    means, weights = digest.centroids()
    if whole_weights:
        weights = _whole(weights)
    if len(means) == 1 and weights[0] == 1 and digest.min != digest.max:
        raise FormatError(f"it can't store both {digest.min} and {digest.max} in one centroid of weight 1")
    lows, highs = digest.ranges()
    return Centroids(means, weights, lows == highs)


def _whole(given: Floats) -> Floats:
    weights = np.rint(given)
    # Ten weights of 0.1 make a whole one, but for rounding.
    fractional = ~np.isclose(given, weights, rtol=1e-14, atol=1e-9) | (weights == 0)
    if fractional.any():
        weight = given[fractional.argmax()]
        raise FormatError(f"it can't store the fractional weight {weight}{USE_FLOAT64}")
    if weights.sum() > MAX_COUNT:
        raise FormatError(f"it can't store a total weight above 2^53{USE_FLOAT64}")
    return weights


def _split_off_minimum(centroids: Centroids, low: float, high: float) -> Centroids:
    """Make the minimum a centroid of weight 1, as Java asserts and as PostgreSQL needs to keep it."""
    mean, weight, exact = (column[0].item() for column in centroids)
    if weight == 1:
        return centroids.replace(0, [low], [1], [True])
    if weight < 1 or (weight < 2 and mean != low):
        return centroids
    ceiling = centroids.means[1].item() if len(centroids.means) > 1 else high
    rest = mean if mean == low else min(mean + (mean / (weight - 1) - low / (weight - 1)), ceiling)
    return centroids.replace(0, [low, rest], [1, weight - 1], [True, exact or weight == 2])


def _flank_ties(centroids: Centroids, room: int) -> Centroids:
    """Put a centroid of weight 1 on both sides of a repeated value, heaviest first, while `room` lasts.

    Other readers draw a line from each centroid to the next. Between equal means that line is flat,
    so they too answer with the repeated value and not with something near it.
    """
    means, weights, exact = centroids
    ties = np.flatnonzero(exact & (weights >= 2))
    pieces = {}
    for index in ties[np.argsort(-weights[ties], kind="stable")].tolist():
        before = index == 0 or means[index - 1] != means[index]
        after = index == len(means) - 1 or means[index + 1] != means[index]
        middle = weights[index] - before - after
        parts = [weight for weight in (float(before), middle, float(after)) if weight > 0]
        if (room := room - (len(parts) - 1)) < 0:
            break
        pieces[index] = parts
    return centroids.split(pieces)


def export(digest: TDigest, *, whole_weights: bool) -> Export:
    """At most 2 * compression centroids (the smallest limit among the readers), with unit ends."""
    centroids = centroids_of(digest, whole_weights=whole_weights)
    # The unnormalized scales hold more centroids than their compression says.
    compression = max(digest.compression, len(centroids.means))
    if not len(centroids.means):
        return Export(centroids, compression, math.inf, -math.inf)
    low, high = digest.min, digest.max
    if low == high or centroids.weights.sum() >= 2:
        centroids = _split_off_minimum(centroids, low, high)
        centroids = _split_off_minimum(centroids.mirrored(), -high, -low).mirrored()
    return Export(_flank_ties(centroids, 2 * compression - len(centroids.means)), compression, low, high)


def fit_weights(centroids: Centroids, largest_part: Callable[[float], float], limit: str) -> Centroids:
    """Split weights that the format can't store into parts that it can.

    Only a repeated value splits without changing the distribution; for any other centroid, refuse.
    """
    pieces = {}
    for index, weight in enumerate(centroids.weights.tolist()):
        parts = [largest_part(weight)]
        while rest := weight - sum(parts):
            if not centroids.exact[index] or len(parts) == MAX_PARTS:
                raise FormatError(f"it can't store a weight of {weight:.17g} ({limit}){USE_FLOAT64}")
            parts.append(largest_part(rest))
        pieces[index] = parts
    return centroids.split(pieces)


def check_rounding(means: Floats, rounded: Floats) -> None:
    """Refuse float32 where it overflows, underflows or blurs the bulk of the data."""
    if not len(means):
        return
    distinct = np.unique(means)
    lower, upper = distinct[len(distinct) // 4], distinct[len(distinct) * 3 // 4]
    with np.errstate(over="ignore", invalid="ignore"):
        typical = np.sort(abs(distinct))[(len(distinct) - 1) // 2]
        allowed = MAX_RELATIVE_ROUNDING * np.maximum(abs(means), typical)
        if lower < upper:
            # Values far from zero and close together, such as timestamps, would round to the same few.
            bulk = (means >= lower) & (means <= upper)
            allowed[bulk] = np.minimum(allowed[bulk], MAX_BULK_ROUNDING * (upper - lower))
        good = abs(rounded - means) <= allowed
    if not good.all():
        index = good.argmin()
        raise FormatError(f"float32 would turn {means[index]} into {rounded[index]}; use a larger format")
