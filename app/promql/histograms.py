"""From distributions to numbers: counts, sums, buckets, fractions and quantiles."""

import itertools
import math
from collections.abc import AsyncIterator, Sequence

import numpy as np

from app.promql.arrays import Floats, Indexes
from app.promql.context import Context
from app.promql.errors import Unsupported
from app.promql.mixture import Mixtures, Pieces
from app.promql.thresholds import LE, bound_text, ladder_for
from app.promql.vector import Kind, Vector

# Work is done in portions of about these sizes, which bounds both memory and the event loop's waits.
_RUNS_AT_ONCE = 1024
_RANKS_AT_ONCE = 100_000


def counts(vector: Vector) -> Floats:
    return _total(vector, [digest.count for digest in vector.terms.digests])


def sums(vector: Vector) -> Floats:
    return _total(vector, [digest.sum for digest in vector.terms.digests])


def _total(vector: Vector, values: list[float]) -> Floats:
    return vector.terms.total(np.array(values).reshape(-1, 1), len(vector))[:, :, 0]


async def ranks(vector: Vector, bounds: Sequence[float], context: Context) -> Floats:
    """The weight at or below each bound, by series, step and bound."""
    context.check_size(len(vector) * len(bounds), vector.steps)
    digests = vector.terms.digests
    weights = np.array([digest.count for digest in digests]).reshape(-1, 1)
    width = max(_RANKS_AT_ONCE // max(len(digests), vector.terms.first.size, 1), 1)
    portions = [np.zeros((len(vector), vector.steps, 0))]
    for start in range(0, len(bounds), width):
        points = np.array(bounds[start : start + width])
        # A digest answers one number much sooner than an array of one.
        argument = float(points[0]) if len(points) == 1 else points
        own = np.array([digest.cdf(argument) for digest in digests]).reshape(-1, len(points)) * weights
        own[weights[:, 0] == 0] = 0  # an empty digest has no shares
        # A share times a count can miss the whole number that it came from.
        whole = np.rint(own)
        own = np.where(np.abs(own - whole) <= 1e-15 * whole, whole, own)
        portions.append(vector.terms.total(own, len(vector)))
        await context.pace()
    return np.concatenate(portions, axis=2)


async def buckets(vector: Vector, thresholds: dict[float, str], context: Context) -> Vector:
    """A series of numbers for each distribution and threshold, with the threshold's text as `le`."""
    values = (await ranks(vector, list(thresholds), context)).transpose(0, 2, 1).reshape(-1, vector.steps)
    labels = [labels | {LE: text} for labels in vector.labels for text in thresholds.values()]
    return Vector.of_numbers(labels, values, np.repeat(vector.present, len(thresholds), axis=0))


def ladder(*vectors: Vector) -> dict[float, str]:
    """The rungs that span the classic histograms of these vectors, with their texts."""
    digests = [digest for v in vectors for digest in v.where(v.kinds == Kind.CLASSIC).terms.used()]
    return {bound: bound_text(bound) for bound in ladder_for(digests)}


async def with_buckets(vector: Vector, context: Context, rungs: dict[float, str] | None = None) -> Vector:
    """The vector with its classic histograms spelled out on the ladder."""
    if not vector.has(Kind.CLASSIC):
        return vector
    classic = vector.kinds == Kind.CLASSIC
    spelled = await buckets(vector.where(classic), ladder(vector) if rungs is None else rungs, context)
    if classic.all():
        return spelled
    return Vector.joined([vector.where(~classic), spelled], vector.steps).distinct()


async def as_numbers(vector: Vector, what: str, context: Context) -> Vector:
    if vector.has(Kind.NATIVE):
        raise Unsupported(
            f"{what} on a native histogram",
            "take histogram_quantile, histogram_count or histogram_avg of it first, or select _count or _sum",
        )
    return await with_buckets(vector, context)


async def fractions(vector: Vector, lower: Floats, upper: Floats, context: Context) -> Floats:
    """The share of the weight above `lower` and up to `upper`, which have a value for each step."""
    # An SLO is written as the fraction from 0 to its threshold, and a latency of 0 meets it.
    bounds = np.column_stack((np.where(lower == 0, -math.ulp(0), lower), upper))
    bounds[np.isnan(bounds)] = 0
    if (bounds == bounds[0]).all():
        below = await ranks(vector, bounds[0].tolist(), context)
    else:
        below = np.zeros((len(vector), vector.steps, 2))
        async for rows, steps, mixtures in _mixtures(vector, context):
            below[rows, steps] = mixtures.ranks(bounds[steps])
    shares = np.where(lower >= upper, 0.0, (below[:, :, 1] - below[:, :, 0]) / counts(vector))
    return np.where(np.isnan(lower) | np.isnan(upper), np.nan, shares)


async def quantiles(vector: Vector, q: Floats, context: Context) -> Floats:
    """By series and step, where `q` has a value for each step."""
    terms, valid = vector.terms, (q >= 0) & (q <= 1)
    if ((terms.divisor < 0) & (terms.first < terms.stop)).any():
        raise Unsupported("a quantile of a difference of histograms", "take it over rate or increase")
    values = np.full(vector.present.shape, np.nan)
    shares = np.where(valid, q, 0.0)
    async for rows, steps, mixtures in _mixtures(vector, context):
        values[rows, steps] = await mixtures.quantiles(shares[steps], context.pacer)
    if not valid.all():
        context.warn(f"quantile value should be between 0 and 1, got {q[~valid][0]:g}")
        values = np.where(valid, values, q * np.inf)
    return values


async def _mixtures(vector: Vector, context: Context) -> AsyncIterator[tuple[Indexes, Indexes, Mixtures]]:
    """The points that have weight, a portion at a time: their rows, their steps and their distributions."""
    terms = vector.terms
    term, step = np.nonzero((terms.first < terms.stop) & np.isfinite(terms.divisor) & (terms.divisor != 0))
    point = terms.row[term] * vector.steps + step
    order = np.argsort(point, kind="stable")
    term, step, point = term[order], step[order], point[order]
    # A portion ends where a point does.
    cuts = np.unique(np.searchsorted(point, point[::_RUNS_AT_ONCE])).tolist()
    pieces = Pieces(terms.digests, context.pacer)
    for start, end in itertools.pairwise([*cuts, len(point)]):
        runs = term[start:end], step[start:end]
        points, mixture = np.unique(point[start:end], return_inverse=True)
        run, place = await pieces.cover(terms.first[runs], terms.stop[runs])
        mixtures = Mixtures(pieces.digests, mixture[run], place, 1 / terms.divisor[runs][run])
        yield points // vector.steps, points % vector.steps, mixtures
        await context.pace()
