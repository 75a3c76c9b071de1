"""Whether heavy work stalls ingest, and the rate at which StatsD begins to lose lines."""

import http.client
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.service_load.reading import fill
from benchmarks.service_load.servers import RELEASE, PinnedOgive
from benchmarks.service_load.workload import labels, latencies, ogive_body, table
from tests.support.processes import free_port

_SERIES = 20_000
_PROBES_PER_SECOND = 50
_STATSD_SECONDS = 4


def _probe(port: int, seconds: float) -> list[str]:
    """Latency counts from when a request was due, so a stall shows in every request that it delays."""
    connection, body = http.client.HTTPConnection("127.0.0.1", port), ogive_body(latencies((10, 10)))
    writes, checks, started = [], [], time.perf_counter()
    for number in range(int(2 * seconds * _PROBES_PER_SECOND)):
        due = started + number / (2 * _PROBES_PER_SECOND)
        time.sleep(max(due - time.perf_counter(), 0))
        connection.request(*(("GET", "/healthz") if number % 2 else ("POST", "/v1/samples", body)))
        response = connection.getresponse()
        if response.read() and response.status != 200:
            raise SystemExit(f"a probe got {response.status}")
        (checks if number % 2 else writes).append((time.perf_counter() - due) * 1000)
    return [f"{ms:.1f} ms" for ms in (*np.quantile(writes, [0.5, 0.99, 1]), np.quantile(checks, 0.99))]


def _stalls(folder: Path, seconds: int, release: str | None = None) -> Iterator[list[str]]:
    whose = "the earlier release: " if release else ""
    with PinnedOgive(folder, "--compaction-interval", "5s", release=release) as server:
        yield [f"{whose}nothing", *_probe(server.port, seconds)]
        fill(server, _SERIES, 100)
        yield [f"{whose}storing and compacting {_SERIES:,} series", *_probe(server.port, seconds)]
        for name, path in (
            ("wide queries", "/v1/quantile?by=host,route&match=latency"),
            ("scrapes", "/metrics?without=&match=latency"),
        ):
            stop = threading.Event()

            def repeat(path: str = path, stop: threading.Event = stop) -> None:
                connection = http.client.HTTPConnection("127.0.0.1", server.port)
                for number in range(10_000):
                    if stop.is_set():
                        break
                    connection.request("GET", path + "+" * number)  # a new spelling is not in the cache
                    connection.getresponse().read()

            (thread := threading.Thread(target=repeat)).start()
            try:
                yield [f"{whose}{name} of {_SERIES:,} series, back to back", *_probe(server.port, seconds)]
            finally:
                stop.set()
                thread.join()


def run_stalls(folder: Path, seconds: int) -> None:
    rows = [
        *_stalls(folder / "ogive", seconds),
        *(_stalls(folder / "release", seconds, RELEASE) if RELEASE else ()),
    ]
    table(["meanwhile", "write p50", "write p99", "write max", "/healthz p99"], rows)


def _statsd_loss(
    server: PinnedOgive, port: int, packets: list[bytes], lines: int, rate: int
) -> tuple[float, float]:
    """The rate really sent, in lines a second, and the share of them lost."""
    before, sent = server.own("ogive_samples_accepted_total"), 0
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.connect(("127.0.0.1", port))
        started = time.perf_counter()
        while (elapsed := time.perf_counter() - started) < _STATSD_SECONDS:
            for _ in range(min(int(elapsed * rate / lines) - sent, 100)):
                sender.send(packets[sent % len(packets)])
                sent += 1
    time.sleep(1)
    return sent * lines / elapsed, 1 - (server.own("ogive_samples_accepted_total") - before) / (sent * lines)


def _statsd(folder: Path) -> Iterator[list[object]]:
    port = free_port()
    texts = [
        "latency:{}|ms|#host:{host},route:{route}".format(value, **labels(number % 1000)).encode()
        for number, value in enumerate(latencies(20_000).tolist())
    ]
    with PinnedOgive(folder, "--statsd-port", port) as server:
        for lines in (1, 20):
            packets = [b"\n".join(texts[start : start + lines]) for start in range(0, len(texts), lines)]
            clean, outcome = 0.0, "not reached"
            for rate in (int(25_000 * 1.3**power) for power in range(20)):
                sent, lost = _statsd_loss(server, port, packets, lines, rate)
                if lost or sent < 0.95 * rate:
                    outcome = f"{sent:,.0f} ({lost:.2%} lost)" if lost else "the sender could go no faster"
                    break
                clean = sent
            yield [lines, f"{clean:,.0f}", outcome]


def run_statsd(folder: Path, seconds: int) -> None:
    table(["lines a packet", "lines/s with no loss", "loss begins at"], _statsd(folder))
