"""Query and scrape times. Each is a median over HTTP, with nothing cached between repeats."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from prometheus_client import CollectorRegistry, Gauge, generate_latest

from benchmarks.service_load.servers import LOAD_CORE, SERVER_CORE, PinnedOgive, Victoria
from benchmarks.service_load.workload import (
    expect,
    labels,
    latencies,
    median_ms,
    ogive_body,
    table,
    victoria_body,
)
from tests.support.processes import wait_until
from tests.support.truth import rank_error

_VALUES_PER_REQUEST = 200_000


def fill(server: PinnedOgive, series: int, size: int, seed: int = 0) -> None:
    step = min(max(_VALUES_PER_REQUEST // size, 1), 2000)
    for first in range(0, series, step):
        server.post(ogive_body(latencies((min(step, series - first), size), seed + first), first))


def _merged(folder: Path, series: int, size: int, peer: bool) -> list[str]:
    values, step = latencies((series, size)), max(_VALUES_PER_REQUEST // size, 1)
    with PinnedOgive(folder / "ogive") as server:
        for first in range(0, series, step):
            server.post(ogive_body(values[first : first + step], first))
        server.await_compaction()
        ours = median_ms(lambda: server.get("/v1/quantile", match="latency", q=0.99), 9)
        [result] = server.get("/v1/quantile", match="latency", q=0.99)["results"]
        expect("values merged", result["count"], values.size)
    error = rank_error(np.sort(values.ravel()), 0.99, result["quantiles"]["0.99"])
    row = [f"{series:,} series × {size:,}", f"{ours:.0f} ms", f"{error * 1e6:.0f} ppm"]
    if not peer:
        return [*row, "", "", ""]
    # MetricsQL has no exact quantile across series. Its exact answer needs the samples in one series;
    # a quantile of each series' quantile is wrong, but it is the least that reading them all costs.
    with Victoria(folder / "victoria") as victoria:
        start = int(time.time() - 4 * 3600) * 1000
        for first in range(0, series, step):
            rows = values[first : first + step]
            victoria.http.post("/api/v1/import", content=victoria_body(rows, start, first)).raise_for_status()
            for offset, row_values in enumerate(rows):
                body = victoria_body(row_values[None], start + (first + offset) * size, 0, "pooled")
                victoria.http.post("/api/v1/import", content=body).raise_for_status()
        wait_until(lambda: victoria.stored("pooled") == victoria.stored("latency") == values.size, 120)
        exact = median_ms(lambda: victoria.query("quantile_over_time(0.99, pooled[1d])"), 3)
        rough = median_ms(lambda: victoria.query("quantile(0.99, quantile_over_time(0.99, latency[1d]))"), 3)
    return [*row, f"{exact:,.0f} ms", f"{rough:,.0f} ms", f"{min(exact, rough) / ours:.1f}×"]


def run_merged(folder: Path, seconds: int) -> None:
    header = [
        "p99 over all time",
        "Ogive",
        "rank error",
        "VictoriaMetrics, exact",
        "per series only",
        "faster of those ÷ Ogive",
    ]
    sizes = ((1000, 10_000, True), (10_000, 10_000, False), (1000, 100_000, False))
    table(header, (_merged(folder / str(n), *size) for n, size in enumerate(sizes)))


def _stepped(folder: Path) -> Iterator[list[str]]:
    # The default tiers keep yesterday at 30 minutes, which would widen the step.
    with PinnedOgive(folder, "--tiers", "10s:15m,1m:3h,5m:2d,30m:7d,1d:400d") as server:
        end = int(time.time()) // 300 * 300
        for number, size in enumerate((100, 1000, 10_000)):
            for step in range(288):
                server.post(ogive_body(latencies((1, size), step), number, timestamp=end - 300 * (step + 1)))
        server.await_compaction()
        for number, size in enumerate((100, 1000, 10_000)):
            whole = {"match": 'latency{{host="{host}",route="{route}"}}'.format(**labels(number))}
            stepped = whole | {"from": end - 86400, "to": end, "step": "5m"}
            expect("steps", len(server.get("/v1/quantile", **stepped)["results"]), 288)
            short, long = (
                median_ms(lambda p=p: server.http.get("/v1/quantile", params=p), 201)
                for p in (whole, stepped)
            )
            yield [f"{size:,}", f"{long:.1f} ms", f"{short:.2f} ms", f"{long / short:.1f}×", "at most 10×"]


def run_steps(folder: Path, seconds: int) -> None:
    table(["values a step", "24 h in 288 steps", "all time", "ratio", "target"], _stepped(folder))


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
        # In turns, so that a machine whose speed drifts treats both alike.
        turns = [
            (median_ms(lambda: server.http.get("/metrics", headers=headers), 1), _render_ms(registry))
            for _ in range(5 if series <= 10_000 else 1)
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
