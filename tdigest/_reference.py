"""A plain NumPy digest with the complete public interface."""

import math
import struct
import zlib
from collections.abc import Iterable, Sequence
from typing import Any, Self, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
SCALES = ("k0", "k1", "k2", "k3", "k2-unnormalized", "k3-unnormalized")
HEADER = struct.Struct("<2sBBdddd")
BIGGEST = float(np.finfo(float).max)


class NewerFormatError(ValueError):
    """The bytes were written by a later release."""


def _floats(values: Any, what: str) -> Floats:
    try:
        array = np.array(values if hasattr(values, "__len__") else list(values), dtype=float).ravel()
    except (TypeError, OverflowError) as error:
        raise ValueError(f"{what} must be numbers: {error}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite")
    if what == "weights" and (array <= 0).any():
        raise ValueError("weights must be positive")
    return array


class TDigest:
    def __init__(
        self, compression: float = 200, scale: str = "k2", *, alternate: bool = True, stratify: bool = True
    ) -> None:
        if not 10 <= compression <= 100_000 or scale not in SCALES:
            raise ValueError(f"compression must be 10 to 100000 and scale one of {SCALES}")
        self.compression, self.scale = int(compression), scale
        self._rows: list[Floats] = []  # blocks of (mean, weight, holds one value)
        self._settled = True
        self.count = self.sum = 0.0
        self.min = self.max = math.nan

    @property
    def mean(self) -> float:
        return self.sum / self.count if self.count else math.nan

    @property
    def nbytes(self) -> int:
        return 200 + sum(block.nbytes for block in self._rows)

    def _take(self, rows: Floats, low: float, high: float, total: float) -> None:
        if len(rows):
            self._rows.append(rows)
            self._settled = False
            self.count += float(rows[:, 1].sum())
            self.sum = max(-BIGGEST, min(BIGGEST, self.sum + total))
            self.min, self.max = float(np.fmin(self.min, low)), float(np.fmax(self.max, high))
            if len(self._rows) > 500:
                self._settle(8)

    def _settle(self, slack: int = 1) -> Floats:
        if not self._rows:
            return np.empty((0, 3))
        if self._settled:
            return self._rows[0]
        rows = np.concatenate(self._rows)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        keys = rows[:, 0]
        for last in (False, True):
            starts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
            ends = np.r_[starts[1:], len(rows)] - 1
            weights = np.add.reduceat(rows[:, 1], starts)
            means = np.add.reduceat(rows[:, 0] * (rows[:, 1] / np.repeat(weights, ends - starts + 1)), starts)
            single = np.minimum.reduceat(rows[:, 2], starts) * (rows[starts, 0] == rows[ends, 0])
            rows = np.c_[np.clip(means, rows[starts, 0], rows[ends, 0]), weights, single]
            if last or len(rows) <= self.compression * slack:
                break
            q = np.clip((np.cumsum(weights) - weights / 2) / weights.sum(), 1e-15, 1 - 1e-15)
            k = np.arcsin(2 * q - 1) + np.log(q / (1 - q)) / 4
            keys = np.floor((k - k[0]) / (k[-1] - k[0]) * (self.compression * slack - 1))
        self._rows, self._settled = [rows], slack == 1
        return rows

    def add(self, value: float, weight: float = 1) -> None:
        self.update([value], [weight])

    def update(self, values: Iterable[float], weights: Iterable[float] | None = None) -> None:
        x = _floats(values, "values")
        w = np.ones(len(x)) if weights is None else _floats(weights, "weights")
        if len(w) != len(x):
            raise ValueError("values and weights differ in length")
        if len(x):
            self._take(np.c_[x, w, np.ones(len(x))], x.min(), x.max(), float(np.nan_to_num(x @ w)))

    def merge(self, other: "TDigest") -> None:
        self._take(other._settle(), other.min, other.max, other.sum)

    def _knots(self) -> tuple[Floats, Floats]:
        means, weights, single = self._settle().T
        middle = np.cumsum(weights) - weights / 2
        ranks = np.c_[middle - single * weights / 2, middle + single * weights / 2].ravel()
        return np.r_[0, ranks, self.count], np.r_[self.min, np.repeat(means, 2), self.max]

    @overload
    def quantile(self, q: float, *, interpolation: str = ...) -> float: ...
    @overload
    def quantile(self, q: Sequence[float] | Floats, *, interpolation: str = ...) -> Floats: ...
    def quantile(self, q: Any, *, interpolation: str = "curve") -> Any:
        q = np.asarray(q, dtype=float)
        if not ((q >= 0) & (q <= 1)).all():
            raise ValueError("q must be between 0 and 1")
        ranks, values = self._knots()
        answer = np.where(q == 1, self.max, np.interp(q * self.count * (1 - 1e-15), ranks, values))
        answer = np.where(q == 0, self.min, answer)
        return answer if q.ndim else float(answer)

    @overload
    def cdf(self, x: float, *, ties: str = ..., interpolation: str = ...) -> float: ...
    @overload
    def cdf(self, x: Sequence[float] | Floats, *, ties: str = ..., interpolation: str = ...) -> Floats: ...
    def cdf(self, x: Any, *, ties: str = "right", interpolation: str = "curve") -> Any:
        ranks, values = self._knots()
        answer = np.asarray(np.interp(x, values, ranks))
        if ties == "mid":
            answer = (answer + np.interp(np.nextafter(x, -np.inf), values, ranks)) / 2
        answer = answer / (self.count or math.nan)
        return answer if answer.ndim else float(answer)

    def trimmed_mean(self, low: float, high: float) -> float:
        if not 0 <= low < high <= 1:
            raise ValueError("need 0 <= low < high <= 1")
        means, weights = self.centroids()
        edges = np.clip(np.r_[0, np.cumsum(weights)], low * self.count, high * self.count)
        return float(np.average(means, weights=np.diff(edges))) if self.count else math.nan

    def centroids(self) -> tuple[Floats, Floats]:
        rows = self._settle()
        return rows[:, 0].copy(), rows[:, 1].copy()

    def copy(self) -> Self:
        return self.from_bytes(self.to_bytes())

    def to_bytes(self, *, compact: bool = False) -> bytes:
        head = HEADER.pack(b"tD", 0, SCALES.index(self.scale), self.compression, self.min, self.max, self.sum)
        body = head + self._settle().tobytes()
        return body + zlib.crc32(body).to_bytes(4, "little")

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if len(data) < HEADER.size + 4 or zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            raise ValueError("damaged digest: the checksum does not match")
        _, version, scale, compression, low, high, total = HEADER.unpack_from(data)
        if version:
            raise NewerFormatError(f"format version {version} is newer than this release reads")
        digest = cls(compression, SCALES[scale])
        digest._take(np.frombuffer(data[HEADER.size : -4]).reshape(-1, 3), low, high, total)
        digest._settled = True
        return digest

    @classmethod
    def from_centroids(
        cls,
        means: Iterable[float],
        weights: Iterable[float],
        *,
        compression: float = 200,
        scale: str = "k2",
        min: float | None = None,
        max: float | None = None,
        sum: float | None = None,
    ) -> Self:
        digest = cls(compression, scale)
        x, w = _floats(means, "means"), _floats(weights, "weights")
        if len(x) != len(w) or (x[1:] < x[:-1]).any():
            raise ValueError("means must be in ascending order, with one weight each")
        if len(x):
            low, high = x[0] if min is None else min, x[-1] if max is None else max
            if not -math.inf < low <= x[0] or not x[-1] <= high < math.inf:
                raise ValueError("means must lie within a finite min..max")
            digest._take(np.c_[x, w, w == 1], low, high, float(np.nan_to_num(x @ w)) if sum is None else sum)
            digest._settled = len(x) <= compression
        return digest

    @classmethod
    def merge_all(cls, digests: Iterable["TDigest"], compression: float | None = None) -> Self:
        parts = list(digests)
        least = min((part.compression for part in parts), default=200)
        merged = cls(least if compression is None else compression, parts[0].scale if parts else "k2")
        for part in parts:
            merged.merge(part)
        return merged

    @classmethod
    def merge_serialized(cls, blobs: Iterable[bytes], compression: float | None = None) -> Self:
        return cls.merge_all([cls.from_bytes(blob) for blob in blobs], compression)


class ClusteringDigest(TDigest):
    pass
