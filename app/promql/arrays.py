"""Array types, and the few array operations that NumPy lacks."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indexes: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]


def expand(first: Indexes, stop: Indexes) -> tuple[Indexes, Indexes]:
    """All the numbers of the ranges from `first` up to `stop`: the range of each, and the number."""
    lengths = stop - first
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, np.arange(len(owner)) + (stop - np.cumsum(lengths))[owner]


def range_sums(values: Floats, first: Indexes, stop: Indexes) -> Floats:
    """The sum of the rows of `values` in each range.

    A difference of running totals would lose a small window that follows a huge one. This only adds:
    each range is made of runs of 1, 2, 4, ... rows, whose sums are shared.
    """
    sums = np.zeros((*first.shape, values.shape[1]))
    position, lengths = first.copy(), stop - first
    for bit in range(int(lengths.max(initial=0)).bit_length()):
        size = 1 << bit
        has_run = (lengths & size) > 0
        sums[has_run] += values[position[has_run]]
        position[has_run] += size
        values = values[:-size] + values[size:]
    return sums
