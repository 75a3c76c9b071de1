"""The servers under test. Each runs on one core, Ogive's store included, and the load on another."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import httpx
import redis

from app.store.embedded import socket_in
from benchmarks.service_load.workload import folder_bytes
from tests.support.processes import Ogive, Process, clean_env, free_port, wait_until

SERVER_CORE, LOAD_CORE = min(os.sched_getaffinity(0)), max(os.sched_getaffinity(0))
PINNED = ("taskset", "-c", SERVER_CORE)
UNPINNED = ("taskset", "-c", f"{SERVER_CORE},{LOAD_CORE}")
# The folder of an earlier release to compare with, if any: `pip install --no-deps --target FOLDER git+...`.
RELEASE = os.environ.get("BENCHMARK_RELEASE")
_RETRIES = 60


def memory(pid: int, field: str = "VmRSS") -> float:
    """Megabytes resident now, or with VmHWM at the peak."""
    line = next(
        line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith(field)
    )
    return int(line.split()[1]) * 1024 / 1e6


class Usage(NamedTuple):
    cpu: float  # seconds
    written: float  # bytes sent to the disk


def usage(*pids: int) -> Usage:
    """Of some processes so far, with the children that they have waited for."""
    ticks = sum(
        sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15])) for pid in pids
    )
    counters = (dict(map(str.split, Path(f"/proc/{pid}/io").read_text().splitlines())) for pid in pids)
    return Usage(ticks / os.sysconf("SC_CLK_TCK"), sum(int(found["write_bytes:"]) for found in counters))


def _await(condition: Callable[[], object], what: str) -> None:
    """Asks once a second, since asking takes time on the core that is being measured."""
    wait_until(condition, 900, what, interval=1)


class PinnedOgive(Ogive):
    def __init__(self, folder: Path, *flags: object, pinned: bool = True, release: str | None = None) -> None:
        env = {"PYTHONPATH": release} if release else None
        super().__init__(folder, *flags, prefix=PINNED if pinned else UNPINNED, env=env)
        self.http.timeout = httpx.Timeout(600)

    @property
    def store(self) -> redis.Redis:
        return redis.Redis(unix_socket_path=socket_in(self.data_dir), socket_timeout=60)

    @property
    def pids(self) -> tuple[int, int]:
        """Its own process, and its store's."""
        return self.process.pid, self.store.info("server")["process_id"]

    def own(self, name: str) -> float:
        """The sum of one of the service's own metrics."""
        lines = self.http.get("/metrics?include=service").text.splitlines()
        return sum(
            float(line.rsplit(maxsplit=1)[1]) for line in lines if line.startswith((name + " ", name + "{"))
        )

    def post(self, body: bytes) -> None:
        """A sender that outruns the store is told to wait, and does."""
        for _ in range(_RETRIES):
            response = self.http.post("/v1/samples", content=body)
            if response.status_code != 503:
                break
            time.sleep(float(response.headers["retry-after"]))
        response.raise_for_status()

    def await_compaction(self) -> None:
        self.http.post("/v1/compact").raise_for_status()

    def stored(self, match: str) -> float:
        """The count that a restart finds."""
        if self.stop() != 0:
            raise RuntimeError(f"the server did not stop cleanly:\n{self.log}")
        return self.start().count(match)


class _Peer(Process):
    def __init__(self, folder: Path, port: int, command: list[object], pinned: bool = True) -> None:
        super().__init__([*(PINNED if pinned else UNPINNED), *command], folder, clean_env())
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=600, trust_env=False)

    def ready(self) -> bool:
        with contextlib.suppress(httpx.TransportError):
            return self.http.get("/health").status_code == 200
        return False


class Victoria(_Peer):
    def __init__(self, folder: Path, *more: str, pinned: bool = True) -> None:
        port = free_port()
        flags = [f"-httpListenAddr=127.0.0.1:{port}", "-storageDataPath=data", "-search.disableCache"]
        flags += ["-search.latencyOffset=0s", "-search.maxQueryDuration=10m", "-search.maxSamplesPerQuery=0"]
        super().__init__(folder, port, [shutil.which("victoria-metrics"), *flags, *more], pinned)

    def post(self, body: bytes) -> None:
        self.http.post("/api/v1/import", content=body).raise_for_status()

    def flush(self) -> None:
        self.http.get("/internal/force_flush").raise_for_status()

    def settled_bytes(self) -> int:
        """Its size on disk, once it has merged all that it can."""
        self.flush()
        self.http.get("/internal/force_merge").raise_for_status()
        time.sleep(1)
        _await(
            lambda: "vm_active_force_merges 0" in self.http.get("/metrics").text, "VictoriaMetrics' merges"
        )
        return folder_bytes(self.folder / "data")

    def query(self, expression: str) -> float:
        response = self.http.get("/api/v1/query", params={"query": expression}).raise_for_status()
        return sum(float(result["value"][1]) for result in response.json()["data"]["result"])

    def stored(self, match: str) -> float:
        self.flush()
        return self.query(f"sum(count_over_time({match}[1d]))")


class Plain(_Peer):
    """benchmarks/service_load/plain.py, on the same event loop and HTTP parser as Ogive."""

    def __init__(self, folder: Path) -> None:
        port = free_port()
        flags = ["--port", port, "--loop", "uvloop", "--http", "httptools", "--no-access-log"]
        flags += ["--no-proxy-headers", "--no-server-header"]
        super().__init__(folder, port, [sys.executable, "-m", "uvicorn", f"{__package__}.plain:app", *flags])

    def stored(self, match: str) -> float:
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(f"{match}_count"))
