"""Streams whose distribution changes under a stored digest. Needs only NumPy, so any benchmark can use it.

Each of CASES makes a Stream from a generator and a size. Feed `before`, then `batches(after)`, ask for
QUANTILES, and give the answers to `worst_rank_error`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.digest.datasets import hard, rank_errors

Floats = NDArray[np.float64]

QUANTILES = np.linspace(0.001, 0.999, 999)
TIE = 10 * np.e  # has no short decimal form, so only keeping it apart can return it exactly


class Stream(NamedTuple):
    before: Floats  # what the digest holds at first
    after: Floats  # what then arrives, in order

    @property
    def values(self) -> Floats:
        return np.r_[self.before, self.after]


Case = Callable[[np.random.Generator, int], Stream]


def _usual(rng: np.random.Generator, size: int) -> Floats:
    """Latencies with a median of 20."""
    return rng.lognormal(3, 1, size)


def _change(
    new: Callable[[np.random.Generator, Floats], Floats], share: float = 1, length: float = 0.4
) -> Case:
    """After `size` usual values come `length` times as many, of which `share` are drawn by `new`.

    `new` gets the time of each value, from 0 to 1.
    """

    def case(rng: np.random.Generator, size: int) -> Stream:
        before, time = _usual(rng, size), np.linspace(0, 1, int(size * length))
        changed = rng.random(len(time)) < share
        return Stream(before, np.where(changed, new(rng, time), _usual(rng, len(time))))

    return case


def _rounded(case: Case, decimals: int) -> Case:
    return lambda rng, size: Stream(*(part.round(decimals) for part in case(rng, size)))


def _from_the_start(generate: Callable[[np.random.Generator, int], Floats]) -> Case:
    return lambda rng, size: Stream(generate(rng, 1), generate(rng, size))


def _narrow(rng: np.random.Generator, time: Floats) -> Floats:
    return rng.normal(20, 0.001, len(time))


def _tie(rng: np.random.Generator, time: Floats) -> Floats:
    return np.full(len(time), TIE)


CASES: dict[str, Case] = {
    "nothing changes": _change(lambda rng, time: _usual(rng, len(time))),
    "a narrow mode appears": _change(_narrow),
    "the same, in 10% of the values": _change(_narrow, share=0.1, length=1),
    "a wider mode appears": _change(lambda rng, time: rng.normal(31, 0.3, len(time)), share=0.5),
    "five modes appear": _change(
        lambda rng, time: rng.normal(rng.choice([4, 11, 19, 33, 90], len(time)), 0.01)
    ),
    "a mode narrows": _change(lambda rng, time: rng.normal(25, 5 * 1e-4**time)),
    "a mode drifts": _change(lambda rng, time: rng.normal(15 + 15 * time**2, 0.01)),
    "a mode jumps": _change(lambda rng, time: rng.normal(12 + 5 * np.floor(3.999 * time), 0.005)),
    "a mode appears in rounded values": _rounded(
        _change(lambda rng, time: rng.normal(20, 0.02, len(time))), 2
    ),
    "a tie in 1.5% of the values": _from_the_start(
        lambda rng, size: np.where(rng.random(size) < 0.015, TIE, _usual(rng, size))
    ),
    "a tie appears, in 4%": _change(_tie, share=0.04, length=1),
    "a time-out cuts the tail": _change(lambda rng, time: np.minimum(_usual(rng, len(time)), TIE)),
    "the level rises tenfold": _change(lambda rng, time: 10 * _usual(rng, len(time)), length=1),
    "the level falls to a fifth": _change(lambda rng, time: _usual(rng, len(time)) / 5, length=1),
    "a delay of 15 is added": _change(lambda rng, time: 15 + _usual(rng, len(time)) / 10),
    "the tail grows": _change(
        lambda rng, time: _usual(rng, len(time)) * (1 + 30 * time * rng.pareto(1.5, len(time))), 0.2, 1
    ),
    "the hard input": _from_the_start(hard),
    "subnormal values": _from_the_start(lambda rng, size: _usual(rng, size) * 1e-315),
}


def batches(values: Floats, rng: np.random.Generator, smallest: int = 1, largest: int = 100) -> list[Floats]:
    """The values in order, in batches of random sizes from `smallest` to `largest`."""
    ends = np.cumsum(rng.integers(smallest, largest + 1, len(values) // smallest))
    return np.split(values, ends[ends < len(values)])


def worst_rank_error(values: Floats, answers: Floats) -> float:
    """The largest error among the answers for QUANTILES, as a share of all values."""
    return float(rank_errors(np.sort(values), answers, QUANTILES).max() / len(values))
