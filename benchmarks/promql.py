"""A PromQL range query against the /v1/quantile that reads the same series and steps.

python -m benchmarks.promql [--repeats 21] [--cpu]
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.service_load.workload import expect, latencies, ogive_body, table
from tests.support.processes import Ogive

# Series, values in each a minute, hours, and whether to group by route.
CASES = (
    (1, 100, 1, False),
    (1, 20, 24, False),
    (1, 1000, 24, False),
    (100, 100, 3, False),
    (100, 100, 3, True),
)
TARGETS = {"1m": 1.5, "5m": 3}


def server_cpu(server: Ogive) -> Callable[[], float]:
    """A clock of the CPU time of the server's threads, which other work on the machine hardly moves."""
    tasks = Path(f"/proc/{server.process.pid}/task")
    return lambda: sum(int((task / "schedstat").read_text().split()[0]) for task in tasks.iterdir()) / 1e9


def measure(server: Ogive, case: tuple[int, int, int, bool], repeats: int, cpu: bool) -> list[str]:
    series, size, hours, by_route = case
    end = int(time.time()) // 60 * 60 - 600
    start = end - 3600 * hours
    for minute in range(start - 240, end, 60):
        body = ogive_body(latencies((series, size), minute), timestamp=minute)
        server.http.post("/v1/samples", content=body).raise_for_status()
    server.http.post("/v1/compact").raise_for_status()

    grouping = {"by": "route"} if by_route else {}
    requests = {
        "rest": ("/v1/quantile", {"match": "latency", "q": 0.99, "from": start, "to": end} | grouping)
    }
    for window in TARGETS:
        summed = f"sum by (le{', route' * by_route}) (rate(latency_bucket[{window}]))"
        params = {"query": f"histogram_quantile(0.99, {summed})", "start": start + 60, "end": end}
        requests[window] = ("/api/v1/query_range", params)
    answers = {name: server.get(path, step=60, **params) for name, (path, params) in requests.items()}
    points = {
        name: [v for row in answers[name]["data"]["result"] for _, v in row["values"]] for name in TARGETS
    }
    expected = [result["quantiles"]["0.99"] for result in answers["rest"]["results"]]
    expect("results", len(expected), 60 * hours * (10 if by_route else 1))
    expect("points of 5m windows", len(points["5m"]), len(expected))
    expect("quantiles of 1m windows", list(map(float, points["1m"])), expected)

    # In turns, so that a machine whose speed drifts treats all alike.
    clock = server_cpu(server) if cpu else time.perf_counter
    times: dict[str, list[float]] = {name: [] for name in requests}
    for _ in range(repeats):
        for name, (path, params) in requests.items():
            started = clock()
            server.http.get(path, params=params | {"step": 60}).raise_for_status()
            times[name].append(clock() - started)
    median = {name: statistics.median(each) * 1000 for name, each in times.items()}
    return [
        f"{series} series × {size:,} a minute, {hours} h{', 10 groups' * by_route}",
        f"{median['rest']:.1f} ms",
        *(f"{median[window]:.1f} ms, {median[window] / median['rest']:.2f}×" for window in TARGETS),
    ]


def rows(repeats: int, cpu: bool) -> Iterator[list[str]]:
    for case in CASES:
        with (
            tempfile.TemporaryDirectory() as folder,
            Ogive(folder, "--tiers", "10s:6h,1m:400d,30m:800d") as server,
        ):
            yield measure(server, case, repeats, cpu)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.promql", description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=21, help="of each query; the median is shown")
    parser.add_argument("--cpu", action="store_true", help="the server's CPU time, for a busy machine")
    arguments = parser.parse_args()
    windows = [f"PromQL, {window} windows (target {target}×)" for window, target in TARGETS.items()]
    table(["p99 at 1m steps", "/v1/quantile", *windows], rows(arguments.repeats, arguments.cpu))


if __name__ == "__main__":
    main()
