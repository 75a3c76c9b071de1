"""The made-up traffic of `ogive demo`."""

import itertools
import math
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

LATENCY, SIZE = METRICS = ("demo.latency_ms", "demo.response_bytes")
SLOW_HOST = "web-3"


class _Route(NamedTuple):
    rate: float  # requests a second on each host, at average load
    median_ms: float
    spread: float  # of the logarithm
    cache_hits: float  # their share
    median_bytes: float


_ROUTES = {
    "/": _Route(4.0, 38, 0.35, 0.55, 14_000),
    "/product": _Route(3.0, 62, 0.40, 0.30, 41_000),
    "/search": _Route(2.0, 115, 0.55, 0.10, 23_000),
    "/cart": _Route(1.2, 48, 0.35, 0.0, 3_200),
    "/pay": _Route(0.8, 185, 0.30, 0.0, 900),
}
# Region, and latency relative to the others.
_HOSTS = {"web-1": ("eu", 1.0), "web-2": ("eu", 0.95), SLOW_HOST: ("us", 1.03), "web-4": ("us", 1.08)}
_SLOWING_SECONDS = 120
_TRACE_ID_BYTES = 16
# A series gets at most this many values a step. In long steps of old history, weights make up for the rest.
_MOST_VALUES = 80


def _load(time: float) -> float:
    """The traffic relative to its average: a daily wave that peaks at 15:00 UTC, and three shorter ones."""
    waves = ((86400, 0.3, 9 * 3600), (7900, 0.2, 0), (2300, 0.08, 0), (610, 0.04, 0))
    return 1 + sum(size * math.sin(math.tau * (time - shift) / period) for period, size, shift in waves)


class Traffic:
    def __init__(self, slow_from: float, seed: int | None) -> None:
        self._slow_from = slow_from
        self._random = np.random.default_rng(seed)

    def samples(self, start: int, end: int) -> bytes:
        """The requests from `start` up to `end`, as NDJSON."""
        load = _load((start + end) / 2)
        trouble = min(max((start - self._slow_from) / _SLOWING_SECONDS, 0), 1)
        samples = []
        for (path, route), (host, (region, pace)) in itertools.product(_ROUTES.items(), _HOSTS.items()):
            requests = int(self._random.poisson(route.rate * load * max(end - start, 0)))
            if not (count := min(requests, _MOST_VALUES)):
                continue
            track = "canary" if host == SLOW_HOST else "stable"
            labels = {"route": path, "host": host, "region": region, "track": track}
            shared = {"labels": labels, "timestamp": start}
            if requests > count:
                shared["weight"] = requests / count
            # Queues form as the load rises.
            slowness = pace * (0.85 + 0.15 * load**2)
            latencies = self._latencies(route, count, slowness, trouble if host == SLOW_HOST else 0)
            sizes = self._random.lognormal(math.log(route.median_bytes), 0.6, count)
            trace = {"trace_id": self._random.bytes(_TRACE_ID_BYTES).hex()}
            samples.append({"name": LATENCY, "values": latencies.round(1).tolist()} | trace | shared)
            samples.append({"name": SIZE, "values": sizes.astype(int).tolist()} | shared)
        return msgspec.json.Encoder().encode_lines(samples)

    def _latencies(self, route: _Route, count: int, slowness: float, trouble: float) -> NDArray[np.float64]:
        """Cache hits, ordinary work and rare stalls: two modes and a long tail."""
        random = self._random
        work = random.lognormal(math.log(route.median_ms), route.spread, count)
        hits = random.lognormal(math.log(7), 0.3, count)
        latencies = (
            np.where(random.random(count) < route.cache_hits, hits, work) * slowness * (1 + 1.5 * trouble)
        )
        stalled = random.random(count) < 0.004 + 0.07 * trouble
        stalls = np.minimum((1 + random.pareto(2.5, count)) * (250 + 350 * trouble), 10_000)
        return latencies + stalled * stalls
