"""Each limit, tried against a server whose memory is capped: the refusal, how soon it came, and the peak."""

import contextlib
import gzip
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx

from benchmarks.service_load.reading import fill
from benchmarks.service_load.servers import PinnedOgive, memory
from benchmarks.service_load.workload import expect, latencies, ogive_body, table
from tests.support.processes import wait_until

MEMORY_CAP = 768 << 20
# The defaults of these are sized for a larger machine, or would take long to reach.
_FLAGS = ("--max-series", 60_000, "--max-series-per-name", 50_000, "--upload-timeout", "10s")
_LARGE = 15 << 20


def _slow_uploads(server: PinnedOgive, count: int, size: int, declared: int) -> httpx.Response:
    """Start uploads and finish none. Returns the answer to the last."""
    head = b"POST /v1/samples HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % declared
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), 30))
            connection.sendall(head + b" " * size)
        reply = connection.recv(4096)
        while not reply.endswith(b"}}"):
            reply += connection.recv(4096)
    return httpx.Response(int(reply.split()[1]), content=reply.partition(b"\r\n\r\n")[2])


def _attempts(server: PinnedOgive) -> Iterator[tuple[str, str, Callable[[], httpx.Response]]]:
    def post(body: bytes, **headers: str) -> Callable[[], httpx.Response]:
        return lambda: server.http.post("/v1/samples", content=body, headers=headers)

    def get(**params: str) -> Callable[[], httpx.Response]:
        return lambda: server.http.get("/v1/quantile", params={"match": "latency"} | params)

    def labelled(labels: bytes) -> Callable[[], httpx.Response]:
        return post(b'{"name":"m","value":1,"labels":{%s}}' % labels)

    def crowd() -> httpx.Response:
        with ThreadPoolExecutor(12) as pool:
            return min(pool.map(lambda _: get(by="host")(), range(12)), key=lambda response: response.elapsed)

    bomb = gzip.compress(b" " * (1 << 20)) * 4096
    yield "the start of a 200 GB body", "max_body_bytes", lambda: _slow_uploads(server, 1, 10, 200 << 30)
    yield "4 GB in 4 MB of gzip", "max_body_bytes", post(bomb, **{"content-encoding": "gzip"})
    yield "15 MB of `[`", "max_json_depth", post(b"[" * _LARGE)
    yield "15 MB name", "max_name_bytes", post(b'{"value":1,"name":"%s"}' % (b"n" * _LARGE))
    yield "15 MB label name", "max_label_name_bytes", labelled(b'"%s":"v"' % (b"l" * _LARGE))
    yield "15 MB label value", "max_label_value_bytes", labelled(b'"l":"%s"' % (b"v" * _LARGE))
    yield "a million labels", "max_labels", labelled(b",".join(b'"%d":"v"' % n for n in range(10**6)))
    yield "weight 1e300", "max_weight", post(b'{"name":"m","value":1,"weight":1e300}')
    yield (
        "8 million values, then a bad one",
        "invalid_input",
        post(b'{"name":"m","values":[%s""]}' % (b"1," * 8_000_000)),
    )
    yield "an upload that stalls", "upload_timeout", lambda: _slow_uploads(server, 1, 10, 11)
    yield (
        "18 stalled uploads of 15 MB",
        "max_upload_bytes",
        lambda: _slow_uploads(server, 18, _LARGE, _LARGE + 1),
    )
    fill(server, 50_000, 1)
    server.await_compaction()
    yield (
        "1000 series too many for a name",
        "max_series_per_name",
        post(ogive_body(latencies((1000, 1)), 50_000)),
    )
    yield (
        "500,000 new names",
        "max_series",
        post(b"".join(b'{"name":"%d","value":1}\n' % n for n in range(500_000))),
    )
    yield "50,000 series × 180 steps", "max_query_cells", get(window="179m", step="1m", by="host")
    yield "50,000 groups × 15 steps", "max_query_results", get(window="14m", step="1m", by="host,route")
    yield "50 KB regular expression", "max_regex_bytes", get(match='{host=~"%s"}' % ("a" * 50_000))
    yield "12 wide queries at once", "max_heavy_queries", crowd


def _rows(folder: Path) -> Iterator[list[str]]:
    server = PinnedOgive(folder, *_FLAGS)
    server.command[:0] = ["prlimit", f"--data={MEMORY_CAP}"]
    with server:
        for what, code, attempt in _attempts(server):
            started = time.perf_counter()
            response = attempt()
            elapsed = (
                response.elapsed.total_seconds()
                if code == "max_heavy_queries"
                else time.perf_counter() - started
            )
            expect(what, response.json()["error"]["code"], code)
            wait_until(server.ready)
            peak = memory(server.process.pid, "VmHWM")
            yield [what, f"{response.status_code} `{code}`", f"{elapsed * 1000:,.0f} ms", f"{peak:.0f} MB"]
        expect("values stored", server.count('{__name__=~".+"}'), 50_000)


def run(folder: Path, seconds: int) -> None:
    table(["request", "answer", "after", "peak resident so far"], _rows(folder))
