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

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice) -> Self:
        weights, times = (None if array is None else array[part] for array in (self.weights, self.times))
        return type(self)(self.keys, self.series[part], self.rows[part], self.values[part], weights, times)

    def groups(self) -> Iterator[Group]:
        """By series and second, as no bucket is finer. A lone value is a float, which is far smaller."""
        seconds = np.zeros(len(self)) if self.times is None else np.floor(self.times)
        order = np.lexsort((seconds, self.series))
        series, seconds, values = self.series[order], seconds[order], self.values[order]
        weights = None if self.weights is None else self.weights[order]
        starts = np.flatnonzero(np.diff(series, prepend=-1) | (np.diff(seconds, prepend=0) != 0))
        ends = [*starts[1:].tolist(), len(self)]
        for start, end, index, second in zip(
            starts.tolist(), ends, series[starts].tolist(), seconds[starts].tolist(), strict=True
        ):
            key, time = self.keys[index], None if self.times is None else second
            if end - start == 1:
                yield key, values.item(start), None if weights is None else weights.item(start), time
            else:
                yield key, values[start:end], None if weights is None else weights[start:end], time
