"""Scrape times. Each is a median over HTTP, with no result cached between repeats."""

import os
import time
from pathlib import Path

import numpy as np
from prometheus_client import CollectorRegistry, Gauge, generate_latest

from benchmarks.service_load.servers import LOAD_CORE, SERVER_CORE, PinnedOgive
from benchmarks.service_load.workload import (
    expect,
    labels,
    latencies,
    median_ms,
    ogive_body,
    table,
)

_VALUES_PER_REQUEST = 200_000


def fill(server: PinnedOgive, series: int, size: int, seed: int = 0) -> None:
    step = min(max(_VALUES_PER_REQUEST // size, 1), 2000)
    for first in range(0, series, step):
        server.post(ogive_body(latencies((min(step, series - first), size), seed + first), first))


def _client_library(series: int) -> CollectorRegistry:
    """prometheus_client has no quantiles, so it renders gauges with the same labels: 7 lines a series."""
    registry = CollectorRegistry()
    quantiles = Gauge("latency", "Latency.", ["host", "route", "quantile"], registry=registry)
    totals = [
        Gauge(f"latency_{name}", "Latency.", ["host", "route"], registry=registry)
        for name in ("sum", "count")
    ]
    for number, row in enumerate(latencies((series, 7)).tolist()):
        children = [quantiles.labels(**labels(number), quantile=q) for q in (0.5, 0.9, 0.95, 0.99, 0.999)]
        for child, value in zip(
            children + [total.labels(**labels(number)) for total in totals], row, strict=True
        ):
            child.set(value)
    return registry


def _render_ms(registry: CollectorRegistry) -> float:
    os.sched_setaffinity(0, {SERVER_CORE})
    try:
        return median_ms(lambda: generate_latest(registry), 1)
    finally:
        os.sched_setaffinity(0, {LOAD_CORE})


def _scrape(folder: Path, series: int, size: int, buckets: int) -> list[str]:
    registry = _client_library(series)
    with PinnedOgive(folder) as server:
        for bucket in range(buckets):
            for first in range(0, series, 1000):
                server.post(
                    ogive_body(
                        latencies((1000, size), first + bucket), first, timestamp=time.time() - 10 * bucket
                    )
                )
        server.await_compaction()
        headers = {"accept-encoding": "identity"}

        def scrape(number: int) -> None:
            params = {"match": "latency" + " " * number, "without": "", "include": "all"}
            server.http.get("/metrics", params=params, headers=headers).raise_for_status()

        # In turns, so that a machine whose speed drifts treats both alike.
        turns = [
            (median_ms(lambda n=n: scrape(n), 1), _render_ms(registry))
            for n in range(5 if series <= 10_000 else 1)
        ]
        ours, theirs = np.median(turns, axis=0)
        lines = server.http.get("/metrics?include=series").text.splitlines()
        expect(
            "lines with a value",
            sum(line.startswith("latency") and "NaN" not in line for line in lines),
            7 * series,
        )
    return [
        f"{series:,} series × {buckets} × {size:,}",
        f"{ours:,.0f} ms",
        f"{theirs:,.0f} ms",
        f"{theirs / ours:.2f}×",
    ]


def run_scrape(folder: Path, seconds: int) -> None:
    header = ["series × 10 s buckets × values", "Ogive", "prometheus_client", "prometheus_client ÷ Ogive"]
    sizes = ((10_000, 100, 1), (10_000, 10, 30), (10_000, 1000, 1), (100_000, 100, 1))
    table(header, (_scrape(folder / str(n), *size) for n, size in enumerate(sizes)))
