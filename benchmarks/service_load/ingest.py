"""Ingest throughput, from wrk."""

import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.service_load.servers import RELEASE, PinnedOgive, Plain, Victoria
from benchmarks.service_load.workload import expect, latencies, ogive_body, table, victoria_body
from tests.support.processes import wait_until

_PLACEHOLDER_MS = 9_999_999_999_000  # post.lua puts a new time in its place
_BODIES = 20
_CONNECTIONS = 16
_DRAIN_SECONDS = 3
# Shorter than the default, so that compaction is part of a short run.
_FLAGS = ("--compaction-interval", "5s")


def wrk(url: str, bodies: Sequence[bytes], folder: Path, seconds: int) -> tuple[int, float]:
    """Requests acknowledged, and how many that is a second."""
    files = [folder / f"body{number}" for number in range(len(bodies))]
    for file, body in zip(files, bodies, strict=True):
        file.write_bytes(body)
    options = ["-t1", f"-c{_CONNECTIONS}", f"-d{seconds + _DRAIN_SECONDS}s", "--timeout", "30s"]
    command = ["wrk", *options, "-s", Path(__file__).with_name("post.lua"), url, "--", str(seconds), *files]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    acknowledged, refused, elapsed = output.partition("RESULT")[2].split()
    expect(f"requests refused by {url}", int(refused), 0)
    return int(acknowledged), int(acknowledged) / float(elapsed)


def _rate(server: PinnedOgive | Plain | Victoria, bodies: Sequence[bytes], size: int, seconds: int) -> float:
    path = "/api/v1/import" if isinstance(server, Victoria) else "/v1/samples"
    with server:
        acknowledged, rate = wrk(server.url + path, bodies, server.folder, seconds)
        if isinstance(server, Victoria):  # it answers before the samples can be found
            wait_until(lambda: server.stored("latency") == acknowledged * size, 60, "VictoriaMetrics' count")
        expect(f"values stored by {type(server).__name__}", server.stored("latency"), acknowledged * size)
    return rate * size


def _batches(folder: Path, seconds: int) -> Iterator[list[str]]:
    for series, size in ((100, 100), (1000, 1), (1000, 100), (100, 1000), (10_000, 1)):
        values = [latencies((series, size), seed) for seed in range(_BODIES)]
        ours, place = [ogive_body(rows) for rows in values], folder / f"{series}x{size}"
        theirs = [victoria_body(rows, _PLACEHOLDER_MS) for rows in values]
        ogive = _rate(PinnedOgive(place / "ogive", *_FLAGS), ours, series * size, seconds)
        victoria = _rate(Victoria(place / "victoria"), theirs, series * size, seconds)
        row = [
            f"{series:,} series × {size:,}",
            f"{ogive / 1e6:.2f}M",
            f"{victoria / 1e6:.2f}M",
            f"{ogive / victoria:.2f}×",
        ]
        if RELEASE:
            earlier = _rate(
                PinnedOgive(place / "release", *_FLAGS, release=RELEASE), ours, series * size, seconds
            )
            row.append(f"{ogive / earlier:.2f}×")
        yield row


def run(folder: Path, seconds: int) -> None:
    header = ["values a request", "Ogive, values/s", "VictoriaMetrics", "Ogive ÷ VictoriaMetrics"]
    table(header + ["Ogive ÷ the earlier release"] * bool(RELEASE), _batches(folder, seconds))


def run_single(folder: Path, seconds: int) -> None:
    bodies = [ogive_body(latencies((1, 1), seed), seed) for seed in range(_BODIES)]
    ogive = _rate(PinnedOgive(folder / "ogive"), [body[1:-1] for body in bodies], 1, seconds)
    plain = _rate(Plain(folder / "plain"), bodies, 1, seconds)
    with Plain(folder / "bare") as server:
        _, bare = wrk(server.url + "/read-body", bodies, folder, seconds)
    header = [
        "Ogive, requests/s",
        "FastAPI route that only reads the body",
        "plain service",
        "Ogive ÷ that route",
    ]
    row = [f"{ogive:,.0f}", f"{bare:,.0f}", f"{plain:,.0f}", f"{ogive / bare:.2f}×"]
    if RELEASE:
        earlier = _rate(
            PinnedOgive(folder / "release", release=RELEASE), [body[1:-1] for body in bodies], 1, seconds
        )
        header, row = [*header, "Ogive ÷ the earlier release"], [*row, f"{ogive / earlier:.2f}×"]
    table(header, [row])
