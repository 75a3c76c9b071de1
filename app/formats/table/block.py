"""Rows of a table, read and checked."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.float64]
# Series key, values, their weights, Unix seconds: a row of a batch.
Group: TypeAlias = tuple[bytes, float | _Floats, float | _Floats | None, float | None]


@dataclass(frozen=True, slots=True)
class Block:
    """Each array has one item a row."""

    keys: list[bytes]
    series: NDArray[np.intp]  # index into `keys`
    rows: NDArray[np.int64]  # number in the file
    values: _Floats
    weights: _Floats | None
    times: _Floats | None
    # Whether the rows are a histogram's buckets, whose weights are told to the user as the number of values.
    buckets: bool = False

    @property
    def count(self) -> int:
        return round(self.weights.sum()) if self.buckets and self.weights is not None else len(self)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> Self:
        weights, times = (None if array is None else array[part] for array in (self.weights, self.times))
        series, rows, values = self.series[part], self.rows[part], self.values[part]
        return type(self)(self.keys, series, rows, values, weights, times, self.buckets)

    def grouped(self) -> tuple[_Floats, _Floats | None, Iterator[tuple[int, int, bytes, float | None]]]:
        """The values and weights in order of series and second, as no bucket is finer.

        Then, for each series and second: where its values start and end, its key and its time.
        """
        seconds = np.zeros(len(self)) if self.times is None else np.floor(self.times)
        order = np.lexsort((seconds, self.series))
        series, seconds = self.series[order], seconds[order]
        starts = np.flatnonzero(np.diff(series, prepend=-1) | (np.diff(seconds, prepend=0) != 0))
        ends = [*starts[1:].tolist(), len(self)]
        keys = map(self.keys.__getitem__, series[starts].tolist())
        times = [None] * len(starts) if self.times is None else seconds[starts].tolist()
        weights = None if self.weights is None else self.weights[order]
        return self.values[order], weights, zip(starts.tolist(), ends, keys, times, strict=True)

    def groups(self) -> Iterator[Group]:
        """As rows of a batch. A lone value is a float, which is far smaller."""
        values, weights, runs = self.grouped()
        for start, end, key, time in runs:
            if end - start == 1:
                yield key, values.item(start), None if weights is None else weights.item(start), time
            else:
                yield key, values[start:end], None if weights is None else weights[start:end], time
