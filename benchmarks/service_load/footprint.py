"""Memory: by series, and over time."""

import time
from pathlib import Path

from benchmarks.service_load.reading import fill
from benchmarks.service_load.servers import PinnedOgive, memory
from benchmarks.service_load.workload import expect, latencies, ogive_body, table

_SOAK_SERIES = 2000
_SOAK_NEW_PER_SECOND = 200


def _footprint(folder: Path, series: int, size: int) -> list[str]:
    with PinnedOgive(folder) as server:
        started = time.monotonic()
        fill(server, series, size)
        server.await_compaction()
        elapsed = time.monotonic() - started
        peak, store = (
            memory(server.process.pid, "VmHWM"),
            server.store.info("memory")["used_memory_peak"] / 1e6,
        )
        expect("values stored", server.count("latency"), series * size)
    return [f"{series:,} series × {size:,}", f"{elapsed:.1f} s", f"{peak:,.0f} MB", f"{store:,.0f} MB"]


def run_memory(folder: Path, seconds: int) -> None:
    header = ["job", "sent, stored and compacted in", "service, peak resident", "Redis, peak"]
    sizes = ((100_000, 100), (1_000_000, 100))
    table(header, (_footprint(folder / str(n), *size) for n, size in enumerate(sizes)))


def run_soak(folder: Path, seconds: int, minutes: int = 10) -> None:
    """Each second, 2000 series get 10 values, and 200 of them are replaced by new ones."""
    rows, sent = [], 0
    with PinnedOgive(folder, "--idle-timeout", "30s", "--tiers", "10s:1m,1m:2m") as server:
        started = time.monotonic()
        for second in range(1, minutes * 60 + 1):
            server.post(ogive_body(latencies((_SOAK_SERIES, 10), second), second * _SOAK_NEW_PER_SECOND))
            sent += _SOAK_SERIES * 10
            if second % 15 == 0:
                server.http.get("/metrics").raise_for_status()
                server.get("/v1/quantile", match="latency", by="route", window="30s")
            if second % 60 == 0:
                store = server.store.info("memory")["used_memory"] / 1e6
                active, resident = server.own("ogive_active_series"), memory(server.process.pid)
                rows.append([second // 60, f"{active:,.0f}", f"{resident:.0f} MB", f"{store:.0f} MB"])
            time.sleep(max(started + second - time.monotonic(), 0))
        expect("values accepted", server.own("ogive_samples_accepted_total"), sent)
    table(["minute", "active series", "service, resident", "Redis, used_memory"], rows)
