"""What a dry run shows of the values, so that a misread file is seen before it is stored."""

import math

import numpy as np

from app.cli.output import Cell, print_table
from app.formats.batch import Batch
from app.formats.table.block import Block
from app.series.identity import name_of
from app.series.times import format_time
from tdigest import TDigest

_QUANTILES = {"p50": 0.5, "p90": 0.9, "p95": 0.95, "p99": 0.99, "p99.9": 0.999}
_MOST_NAMES = 30
_MOST_SERIES = 100_000


class Preview:
    """Its memory is bounded: past the limits above, it only says that there are more."""

    def __init__(self) -> None:
        self._digests: dict[bytes, TDigest] = {}
        self._has_more_names = False
        self._series: set[int] = set()
        self._first, self._last = math.inf, -math.inf
        self._has_untimed = False

    def add_block(self, block: Block) -> None:
        digests = list(map(self._digest, block.keys))
        for digest in {id(digest): digest for digest in digests if digest is not None}.values():
            rows = np.array([other is digest for other in digests])[block.series]
            digest.update(block.values[rows], None if block.weights is None else block.weights[rows])
        for time in (None,) if block.times is None else (block.times.min(), block.times.max()):
            self._add_time(time)

    def add_batch(self, batch: Batch) -> None:
        for key, values, weights, time in batch.rows:
            if (digest := self._digest(key)) is not None and not isinstance(values, TDigest):
                digest.update(np.atleast_1d(values), None if weights is None else np.atleast_1d(weights))
            self._add_time(time)

    def _digest(self, key: bytes) -> TDigest | None:
        if len(self._series) <= _MOST_SERIES:
            self._series.add(hash(key))
        if (name := name_of(key)) not in self._digests:
            if len(self._digests) == _MOST_NAMES:
                self._has_more_names = True
                return None
            self._digests[name] = TDigest()
        return self._digests[name]

    def _add_time(self, time: float | None) -> None:
        if time is None:
            self._has_untimed = True
        else:
            self._first, self._last = min(self._first, time), max(self._last, time)

    def show(self) -> None:
        if not self._digests:
            return
        times = (
            [f"{format_time(self._first)} to {format_time(self._last)}"] if self._first <= self._last else []
        )
        times += ["those of arrival"] if self._has_untimed else []
        series = f"over {_MOST_SERIES:,}" if len(self._series) > _MOST_SERIES else f"{len(self._series):,}"
        print(f"Series: {series}. Times: {', and '.join(times)}.")
        rows: list[list[Cell]] = [
            [name.decode(), digest.count, digest.min, *map(digest.quantile, _QUANTILES.values()), digest.max]
            for name, digest in sorted(self._digests.items())
        ]
        print_table(["name", "count", "min", *_QUANTILES, "max"], rows, 1)
        if self._has_more_names:
            print(f"Only the first {_MOST_NAMES} names are shown.")
