"""What every decoder shares: bounded reads, and the checks between foreign numbers and a digest."""

import codecs
import math
import struct
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from tdigest import MAX_COMPRESSION, MIN_COMPRESSION, TDigest

Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Above this, float64 weights no longer count one by one.
MAX_COUNT = 2**53
# How far, relative to its size, rounding may have pushed a running mean past its neighbour or min..max.
FLOAT64_SLACK, FLOAT32_SLACK = 1e-12, 1e-6


class FormatError(ValueError):
    """The cause alone; `loads` and `dumps` add the format's name."""


def shown(value: object) -> str:
    text = ascii(value)
    return text if len(text) <= 40 else text[:37] + "..."


def decode_text(data: bytes) -> str:
    """UTF-8, or UTF-16 with a byte-order mark, as PowerShell's `>` writes it."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise FormatError(f"expected text, got other bytes at offset {error.start}") from None


class Reader:
    """Takes fields off the front of `data`, and allocates only for bytes that are there."""

    def __init__(self, data: bytes) -> None:
        self.data, self.offset = data, 0

    @property
    def left(self) -> int:
        return len(self.data) - self.offset

    def _advance(self, size: int, what: str) -> int:
        if size > self.left:
            raise FormatError(f"truncated: {size} bytes needed for {what}, {self.left} left")
        self.offset += size
        return self.offset - size

    def fields(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack_from(layout, self.data, self._advance(struct.calcsize(layout), "the header"))

    def array(self, dtype: DTypeLike, length: int, what: str) -> NDArray[Any]:
        if length < 0:
            raise FormatError(f"the number of {what} is negative: {length}")
        start = self._advance(np.dtype(dtype).itemsize * length, f"{length} {what}")
        return np.frombuffer(self.data, dtype, length, start)

    def finish(self, *, padded: bool = False) -> None:
        """Refuse what is left over, except zeros where `padded`."""
        if self.left and not (padded and self.data.count(0, self.offset) == self.left):
            raise FormatError(f"{self.left} bytes left over after the digest")


def floats(values: NDArray[Any]) -> Floats:
    with np.errstate(invalid="ignore"):  # a signalling NaN is refused later, with its position
        return values.astype(np.float64)


def counts(values: NDArray[Any]) -> Floats:
    """Integer weights as floats, without losing a single one."""
    if (total := sum(values.tolist())) > MAX_COUNT:
        raise FormatError(f"the weights add up to {total}, above the limit of 2^53")
    return floats(values)


def require(good: Mask, values: Floats, what: str, rule: str) -> None:
    if not good.all():
        index = int(good.argmin())
        raise FormatError(f"{what} {index} must be {rule}, got {values[index]}")


def _below(left: Floats | float, right: Floats | float, slack: Floats | float) -> Mask:
    """Where `left` is at most `right` plus `slack`."""
    with np.errstate(over="ignore"):
        return np.asarray(np.subtract(left, right) <= slack)


def ordered(means: Floats, precision: float = FLOAT64_SLACK) -> Floats:
    """Finite, ascending means. Neighbours that only rounding disordered are levelled."""
    require(np.isfinite(means), means, "mean", "finite")
    highest = np.maximum.accumulate(means)
    require(_below(highest, means, precision * abs(means)), means, "mean", "in ascending order")
    return highest


def _within(means: Floats, weights: Floats, low: float, high: float, slack: Floats) -> Floats:
    if not -math.inf < low <= high < math.inf:
        raise FormatError(f"min and max must be finite and in order, got {low} and {high}")
    if len(means) == 1 and weights[0] == 1 and low != high:
        raise FormatError(f"it has one value, but min {low} and max {high}")
    inside = _below(low, means, slack) & _below(means, high, slack)
    require(inside, means, "mean", f"within min..max ({low}..{high})")
    means = np.clip(means, low, high)
    # A single sample at either end is the min or max, which the header has with all its digits.
    if weights[0] == 1 and _below(means[0], low, slack[0]):
        means[0] = low
    if weights[-1] == 1 and _below(high, means[-1], slack[-1]):
        means[-1] = high
    return means


def _single_valued(means: Floats, weights: Floats, compression: float, at_an_end: Mask) -> Mask:
    """Which centroids hold one distinct value. No foreign format says so, but it can often be inferred."""
    repeats = means[1:] == means[:-1]
    exact: Mask = (weights == 1) | np.r_[repeats, False] | np.r_[False, repeats]
    if (at_an_end & (weights > 1)).any():
        # Only weighted input makes an end heavier than 1, so other centroids may be weighted values too.
        # One that is four times as heavy as k2 allows at the median must be.
        total = weights.sum()
        exact |= weights / total > (24 + 4 * math.log(max(total / compression, 1))) / compression
    return exact


def build(
    means: Floats,
    weights: Floats,
    compression: float,
    low: float | None = None,
    high: float | None = None,
    *,
    precision: float = FLOAT64_SLACK,
    drift: Floats | float = 0.0,
    exact: Mask | None = None,
    scale: str = "k2",
    total: float | None = None,
) -> TDigest:
    """Check decoded numbers and make the digest.

    `precision` is the relative, and `drift` the absolute, error that the encoding may have put on a mean.
    """
    if not 1 <= compression < math.inf:
        raise FormatError(f"compression must be a finite number of at least 1, got {compression}")
    compression = min(max(math.ceil(compression), MIN_COMPRESSION), MAX_COMPRESSION)
    if not len(means):
        return TDigest(compression, scale)
    require(np.isfinite(weights) & (weights > 0), weights, "weight", "positive and finite")
    if not math.isfinite(sum(weights.tolist())):
        raise FormatError("the weights must add up to a finite number")
    means = ordered(means, precision)
    ends_known = low is not None and high is not None
    low = min(means[0], math.inf if high is None else high) if low is None else low
    high = max(means[-1], low) if high is None else high
    means = _within(means, weights, low, high, precision * abs(means) + drift)

    at_an_end = (means == low) | (means == high)
    if exact is None:
        exact = _single_valued(means, weights, compression, at_an_end & ends_known)
    starts = np.flatnonzero(np.r_[True, means[1:] != means[:-1]])
    exact = np.logical_and.reduceat(exact | at_an_end, starts)
    means, weights = means[starts], np.add.reduceat(weights, starts)
    try:
        return TDigest.from_centroids(
            means, weights, compression=compression, scale=scale, min=low, max=high, sum=total, exact=exact
        )
    except ValueError as error:
        raise FormatError(str(error)) from None
