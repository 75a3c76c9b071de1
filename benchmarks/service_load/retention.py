"""Thirty days of one busy series, on a simulated clock and a real store: size and accuracy."""

import contextlib
from pathlib import Path

import numpy as np

from benchmarks.service_load.workload import expect, table
from tdigest import TDigest
from tests.support.processes import Redis
from tests.support.rig import START, Rig
from tests.support.truth import rank_error

QUANTILES = [0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.999]
_DAY = 86400


def simulate(
    rig: Rig, days: int, interval: int, size: int, seed: int
) -> tuple[dict[int, tuple[int, int]], dict[str, list[float]]]:
    """Write and compact every `interval` seconds. Returns fields and bytes by day, and rank errors."""
    replica, rng = rig.replica(shards=1, compaction_interval=interval), np.random.default_rng(seed)
    direct, chunks, sizes = TDigest(), [], {}
    key, service = b"latency", replica.service
    for number in range(1, days * _DAY // interval + 1):
        # The median swings by a third over each day.
        chunks.append(
            values := rng.lognormal(3 + 0.3 * np.sin(2 * np.pi * (rig.now - START) / _DAY), 1, size)
        )
        direct.update(values)
        batch = service.new_batch()
        batch.add(key, values)
        service.head.add(batch)
        replica.settle()
        if number * interval % _DAY == 0:
            [name] = rig.names("*:s:*")
            sizes[number * interval // _DAY] = (rig.redis.hlen(name), rig.redis.memory_usage(name, samples=0))
    ordered = np.sort(np.concatenate(chunks))
    estimates = {"one digest fed directly": direct.quantile(QUANTILES).tolist()}
    for name, params in ((f"{days}-day range", {"from_": START, "to": rig.now}), ("all time", {})):
        [result] = replica.get(match="latency", q=QUANTILES, **params)["results"]
        expect(name, result["count"], len(ordered))
        estimates[name] = list(result["quantiles"].values())
    return sizes, {
        name: [rank_error(ordered, q, value) for q, value in zip(QUANTILES, values, strict=True)]
        for name, values in estimates.items()
    }


def run(folder: Path, seconds: int) -> None:
    with Redis(folder) as redis, contextlib.closing(Rig(redis)) as rig:
        sizes, errors = simulate(rig, days=30, interval=15, size=60, seed=1)
    days = (1, 2, 4, 7, 8, 15, 22, 30)
    table(["day", "fields", "bytes in Redis"], ([day, sizes[day][0], f"{sizes[day][1]:,}"] for day in days))
    direct = np.mean(errors["one digest fed directly"])
    rows = (
        [
            name,
            *(f"{error * 1e6:.1f}" for error in row),
            f"{np.mean(row) * 1e6:.1f}",
            f"{np.mean(row) / direct:.2f}×",
        ]
        for name, row in errors.items()
    )
    table(["rank error, ppm", *map(str, QUANTILES), "mean", "÷ direct"], rows)
