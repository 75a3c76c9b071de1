"""What a fleet costs to keep: many series with few values each, sent to Ogive and VictoriaMetrics at once."""

import contextlib
import http.client
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.service_load.servers import PinnedOgive, Usage, Victoria, memory, usage
from benchmarks.service_load.workload import expect, folder_bytes, latencies, ogive_body, table, victoria_body
from tests.support.processes import wait_until

_SERIES_PER_REQUEST = 1000
_REQUESTS_PER_SECOND = 10
_BURST = 100_000


class Shape(NamedTuple):
    series: int
    values: int

    @property
    def period(self) -> int:
        return self.series // (_SERIES_PER_REQUEST * _REQUESTS_PER_SECOND)

    def __str__(self) -> str:
        return f"{self.series:,} series × {self.values} every {self.period} s"


SHAPES = [Shape(10_000, 5), Shape(100_000, 5), Shape(100_000, 1)]


def run(folder: Path, seconds: int) -> None:
    """All shapes run side by side, for 30 times `seconds`: together they use less than a core."""
    duration = 30 * seconds
    with contextlib.ExitStack() as stack:
        pairs = [
            (
                stack.enter_context(PinnedOgive(folder / f"ogive{n}")),
                stack.enter_context(Victoria(folder / f"victoria{n}")),
            )
            for n in range(len(SHAPES))
        ]
        before = [(usage(*ogive.pids), usage(victoria.process.pid)) for ogive, victoria in pairs]
        started = time.monotonic()
        for number in range(duration * _REQUESTS_PER_SECOND):
            time.sleep(max(started + number / _REQUESTS_PER_SECOND - time.monotonic(), 0))
            for shape, (ogive, victoria) in zip(SHAPES, pairs, strict=True):
                values = latencies((_SERIES_PER_REQUEST, shape.values), number)
                first, spacing = (
                    number * _SERIES_PER_REQUEST % shape.series,
                    1000 * shape.period // shape.values,
                )
                ogive.post(ogive_body(values, first))
                start = int(time.time() - shape.period) * 1000 + number % _REQUESTS_PER_SECOND
                victoria.post(victoria_body(values, start, first, spacing=spacing))
        rows = []
        for shape, (ogive, victoria), (our_start, their_start) in zip(SHAPES, pairs, before, strict=True):
            resident, in_redis = (
                memory(ogive.process.pid, "VmHWM"),
                ogive.store.info("memory")["used_memory_peak"],
            )
            # Work that is still waiting counts too, up to the all-time digests, which otherwise wait
            # for hours.
            running = _rates(usage(*ogive.pids), our_start, duration)
            ogive.await_compaction()
            victoria.flush()
            ours = _rates(usage(*ogive.pids), our_start, duration)
            theirs = _rates(usage(victoria.process.pid), their_start, duration)
            sent = duration * _REQUESTS_PER_SECOND * _SERIES_PER_REQUEST * shape.values
            expect("values stored", ogive.count("latency"), sent)
            wait_until(
                lambda peer=victoria, sent=sent: peer.stored("latency") == sent,
                120,
                "VictoriaMetrics' count",
                2,
            )
            rows += [
                [shape, "Ogive, before the last compaction", *_shown(running), "", "", ""],
                [
                    "",
                    "Ogive",
                    *_shown(ours),
                    f"{resident:.0f} + {in_redis / 1e6:.0f} MB",
                    f"{ours.cpu / theirs.cpu:.2f}×",
                    f"{ours.written / theirs.written:.2f}×",
                ],
                [
                    "",
                    "VictoriaMetrics",
                    *_shown(theirs),
                    f"{memory(victoria.process.pid, 'VmHWM'):.0f} MB",
                    "",
                    "",
                ],
            ]
            sizes = ogive.get("/v1/status")["history"]["bytes"], folder_bytes(victoria.folder / "data")
            print(
                f"{shape}: {sizes[0] / 1e6:.0f} MB of blocks; VictoriaMetrics holds {sizes[1] / 1e6:.0f} MB"
            )
    table(
        [f"{duration} s of", "server", "cores", "disk writes", "peak memory", "CPU ratio", "writes ratio"],
        rows,
    )


def _rates(end: Usage, start: Usage, duration: int) -> Usage:
    return Usage((end.cpu - start.cpu) / duration, (end.written - start.written) / duration)


def _shown(rates: Usage) -> list[str]:
    return [f"{rates.cpu:.3f}", f"{rates.written / 1e6:.2f} MB/s"]


def run_burst(folder: Path, seconds: int) -> None:
    """One request of many new series, health checks meanwhile, and SIGKILL 3 s after the answer."""
    rows = []
    for attempt in range(3):
        body, waits, stop = ogive_body(latencies((_BURST, 1), attempt)), [], threading.Event()
        with PinnedOgive(folder / str(attempt)) as server:
            (thread := threading.Thread(target=_check_health, args=(server.port, waits, stop))).start()
            started = time.monotonic()
            server.post(body)
            answered = time.monotonic() - started
            time.sleep(3)
            stop.set()
            thread.join()
            server.kill()
            stored = server.start().count("latency")
        rows.append([f"{answered:.2f} s", f"{stored:,}", f"{np.max(waits) * 1000:.0f} ms"])
    table([f"{_BURST:,} new series answered in", "stored after SIGKILL", "longest wait of /healthz"], rows)


def _check_health(port: int, waits: list[float], stop: threading.Event) -> None:
    connection = http.client.HTTPConnection("127.0.0.1", port)
    while not stop.wait(0.002):
        started = time.perf_counter()
        connection.request("GET", "/healthz")
        connection.getresponse().read()
        waits.append(time.perf_counter() - started)
