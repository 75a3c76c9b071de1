"""What one series costs: bytes in Redis once its tiers are full, and CPU while it is being written."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from app.series.identity import series_key
from app.series.tiers import DEFAULT_TIERS, parse_tiers
from benchmarks.service_load.workload import labels, latencies, ogive_body, table
from tdigest import TDigest
from tests.support.processes import Redis
from tests.support.rig import Rig

_SIZED_SERIES = 20
_TIMED_SERIES = 2000
_PARTS_PER_FOLD = 15


def _bytes_per_series(rig: Rig, tiers: str, per_second: float, whole: bool) -> float:
    """Backfill every tier, from the finest out to the end of the coarsest."""
    replica = rig.replica(tiers=tiers, shards=1, key_prefix=f"{rig.prefix}.{time.monotonic_ns()}")
    service, history, filled = replica.service, [], 0
    for tier in parse_tiers(tiers):
        width = max(tier.resolution, round(1 / per_second))
        values, digest = latencies(round(per_second * width)), TDigest(service.store.folder.wide_compression)
        for age in range(filled + width, tier.retention + 1, width):
            if len(values) < 10_000 or not digest.count:  # a larger digest's size doesn't depend on the seed
                values, digest = latencies(len(values), age), TDigest(digest.compression)
                digest.update(values.round() if whole else values)
            history.append((rig.now - age, digest))
        filled = tier.retention
    before = rig.redis.info("memory")["used_memory"]
    for number in range(_SIZED_SERIES):
        batch = service.new_batch()
        for timestamp, digest in history:
            batch.add_digest(series_key("latency", labels(number), service.limits), digest, timestamp)
        service.head.add(batch)
    replica.settle()
    return (rig.redis.info("memory")["used_memory"] - before) / _SIZED_SERIES


def _sizes(rig: Rig) -> Iterator[list[str]]:
    for tiers in (DEFAULT_TIERS, "1m:15m,1h:1d,1d:30d"):
        buckets = sum(tier.retention // tier.resolution for tier in parse_tiers(tiers))
        for name, rate, whole in (
            ("1 a minute", 1 / 60, False),
            ("1 a second", 1, False),
            ("100 a second", 100, False),
            ("100 a second, whole ms", 100, True),
        ):
            size = _bytes_per_series(rig, tiers, rate, whole)
            yield [f"`{tiers}`", name, f"{size / 1000:,.0f} KB", f"{size / buckets:,.0f}"]


def _cpu(rig: Rig) -> Iterator[list[str]]:
    def microseconds(work: Callable[[], object]) -> tuple[float, float]:
        def used() -> tuple[float, float]:
            info = rig.redis.info("cpu")
            return time.process_time(), info["used_cpu_sys"] + info["used_cpu_user"]

        before = used()
        work()
        ours, theirs = (
            (after - earlier) * 1e6 / _TIMED_SERIES for after, earlier in zip(used(), before, strict=True)
        )
        return ours, theirs

    replica = rig.replica()
    for seed in range(10):  # full digests, as in a series that has run for a while
        replica.post(ogive_body(latencies((_TIMED_SERIES, 200), seed)))
    replica.settle()
    for seed in range(_PARTS_PER_FOLD):
        replica.post(ogive_body(latencies((_TIMED_SERIES, 10), seed)))
        snapshot = microseconds(replica.flush)
        rig.now += 1
    yield ["storing one part of 10 values", *(f"{value:.0f} µs" for value in snapshot)]
    yield [
        f"folding {_PARTS_PER_FOLD} such parts",
        *(f"{value:.0f} µs" for value in microseconds(replica.compact)),
    ]


def run(folder: Path, seconds: int) -> None:
    with Redis(folder) as redis, contextlib.closing(Rig(redis)) as rig:
        table(["tiers", "samples", "bytes a series", "bytes a bucket"], _sizes(rig))
        table(["CPU for one series", "replica", "Redis"], _cpu(rig))
