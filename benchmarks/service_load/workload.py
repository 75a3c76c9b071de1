"""The samples that the benchmarks send, and how answers are timed and shown."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]


def latencies(shape: int | tuple[int, int], seed: int = 0) -> Values:
    """Lognormal milliseconds, to the microsecond."""
    return np.random.default_rng(seed).lognormal(3, 1, shape).round(3)


def labels(number: int) -> dict[str, str]:
    return {"host": f"web-{number // 10:04d}", "route": f"/api/v1/route{number % 10}"}


def ogive_body(values: Values, first: int = 0, **fields: object) -> bytes:
    """One row of values for each series, numbered from `first`."""
    rows = [{"value": row[0]} if len(row) == 1 else {"values": row} for row in values.tolist()]
    return msgspec.json.encode(
        [{"name": "latency", "labels": labels(first + n), **row, **fields} for n, row in enumerate(rows)]
    )


def victoria_body(
    values: Values, start_ms: int, first: int = 0, name: str = "latency", spacing: int = 1
) -> bytes:
    """The same for /api/v1/import, which needs a timestamp for each value."""
    timestamps = list(range(start_ms, start_ms + values.shape[1] * spacing, spacing))
    return msgspec.json.Encoder().encode_lines(
        {"metric": {"__name__": name, **labels(first + n)}, "values": row, "timestamps": timestamps}
        for n, row in enumerate(values.tolist())
    )


def median_ms(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times) * 1000


def expect(what: str, got: object, wanted: object) -> None:
    if got != wanted:
        raise SystemExit(f"{what}: expected {wanted}, got {got}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def folder_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
