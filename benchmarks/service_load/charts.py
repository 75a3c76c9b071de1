"""Fleet-wide charts, beside VictoriaMetrics' histogram_quantile over the same samples in 12 classic buckets.

Neither side has a result cached: its cache is off, and each of our queries spells its selector anew.
Both may use both cores. A time is the median of several, taken in turns.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.service_load.servers import PinnedOgive, Victoria
from benchmarks.service_load.workload import Values, expect, latencies, median_ms, ogive_body, table
from tests.support.processes import wait_until

# The Prometheus client libraries' default bounds, in milliseconds.
BOUNDS = [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, np.inf]
_VALUES = 20  # in each write of a series
_ROWS_PER_REQUEST = 20_000
_HOUR, _DAY = 3600, 86400
_spellings = itertools.count(1)


def _labels(number: int) -> dict[str, str]:
    return {"host": f"web-{number // 40:04d}", "route": f"/api/v1/route{number % 40:02d}"}


def _anew(selector: str) -> str:
    return selector + " " * next(_spellings)


def _load(
    ogive: PinnedOgive, victoria: Victoria | None, name: str, values: Values, times: Sequence[int]
) -> None:
    """`values` is by time, series and value. Each time's are written to Ogive at once, as a fleet would."""
    series, per_request = values.shape[1], max(_ROWS_PER_REQUEST // values.shape[1], 1)
    heads = [msgspec.Raw(msgspec.json.encode(_labels(number))) for number in range(series)]
    for start in range(0, len(times), per_request):
        pairs = zip(
            times[start : start + per_request], values[start : start + per_request].tolist(), strict=True
        )
        samples = [
            {"name": name, "labels": labels, "values": row, "timestamp": moment}
            for moment, rows in pairs
            for labels, row in zip(heads, rows, strict=True)
        ]
        ogive.post(msgspec.json.encode(samples))
    # A scrape just before the first write, and one at the end of each write's bucket.
    scraped = [1000 * moment for moment in (*times, 2 * times[-1] - times[-2])]
    for number in range(series) if victoria else ():
        counts = (values[:, number, :, None] <= BOUNDS).sum(axis=1).cumsum(axis=0).T.tolist()
        lines = [
            {
                "metric": {
                    "__name__": f"{name}_bucket",
                    "le": f"{bound:g}".replace("inf", "+Inf"),
                    **_labels(number),
                },
                "values": [0, *column],
                "timestamps": scraped,
            }
            for bound, column in zip(BOUNDS, counts, strict=True)
        ]
        victoria.post(msgspec.json.Encoder().encode_lines(lines))


def _settle(ogive: PinnedOgive, victoria: Victoria, name: str, series: int, end: int) -> None:
    ogive.await_compaction()
    victoria.flush()
    expression = f"count(last_over_time({name}_bucket[1h] @ {end}))"
    wait_until(lambda: victoria.query(expression) == series * len(BOUNDS), 300, "VictoriaMetrics", 2)
    victoria.settled_bytes()


def _in_turns(*works: Callable[[], object], repeats: int = 7) -> list[float]:
    return list(np.median([[median_ms(work, 1) for work in works] for _ in range(repeats)], axis=0))


def _chart(
    servers: tuple[PinnedOgive, Victoria], name: str, matchers: str, by: str, span: range, truth: Values
) -> tuple[float, list[str]]:
    """`truth` is by step, group and value. Returns our time, and a row."""
    ogive, victoria = servers
    params = {"by": by, "q": 0.99, "from": span.start, "to": span.stop, "step": span.step}
    grouping = ",".join(filter(None, ("le", by)))
    expression = (
        f"histogram_quantile(0.99, sum by ({grouping}) (increase({name}_bucket{matchers}[{span.step}s])))"
    )
    window = {
        "query": expression,
        "start": span.start + span.step,
        "end": span.stop,
        "step": span.step,
        "nocache": 1,
    }

    def ours() -> bytes:
        return (
            ogive.http.get("/v1/quantile", params=params | {"match": _anew(name + matchers)})
            .raise_for_status()
            .content
        )

    def theirs() -> bytes:
        return victoria.http.get("/api/v1/query_range", params=window).raise_for_status().content

    exact = np.quantile(truth, 0.99, axis=2, method="inverted_cdf").T
    results = msgspec.json.decode(ours())["results"]
    expect("values in the chart", sum(result["count"] for result in results), truth.size)
    lines = sorted(
        msgspec.json.decode(theirs())["data"]["result"], key=lambda line: line["metric"].get(by, "")
    )
    estimates = (
        np.array([result["quantiles"]["0.99"] for result in results]).reshape(exact.shape),
        np.array([[float(value) for _, value in line["values"]] for line in lines]),
    )
    our_ms, their_ms = _in_turns(ours, theirs)
    errors = [f"{np.mean(np.abs(estimate / exact - 1)):.2%}" for estimate in estimates]
    return our_ms, [
        f"{our_ms:.1f} ms",
        errors[0],
        f"{their_ms:,.0f} ms",
        errors[1],
        f"{their_ms / our_ms:.1f}×",
    ]


def _three_hours(servers: tuple[PinnedOgive, Victoria], end: int, series: int = 2000) -> Iterator[list[str]]:
    span = range(end - 3 * _HOUR, end, 60)
    values = latencies((len(span) * series, _VALUES)).reshape(len(span), series, _VALUES)
    _load(*servers, "recent", values, span)
    _settle(*servers, "recent", series, end)
    by_route = values.reshape(len(span), -1, 40, _VALUES).transpose(0, 2, 1, 3)
    kept = [n for n in range(series) if n // 40 % 10 != 9 and n % 10 != 9]
    for work, matchers, by, truth in (
        ("the whole name", "", "", values.reshape(len(span), 1, -1)),
        ("by a label of 40 values", "", "route", by_route.reshape(len(span), 40, -1)),
        (
            "regular expressions on two labels, keeping 81%",
            '{host=~"web-...[0-8]",route=~".*[0-8]"}',
            "",
            values[:, kept].reshape(len(span), 1, -1),
        ),
    ):
        yield [
            f"{series:,} series, 3 h in 180 steps: {work}",
            *_chart(servers, "recent", matchers, by, span, truth)[1],
        ]


def _long_ranges(servers: tuple[PinnedOgive, Victoria], end: int) -> Iterator[list[str]]:
    """A day with a write each minute, and a month with one each half hour, which spares the peer work."""
    for name, days, every, charts in (
        ("day", 1, 60, [(1, 300)]),
        ("month", 30, 1800, [(7, 1800), (30, 9000)]),
    ):
        written, times = range(end - days * _DAY, end, every), {}
        for series in (100, 1000):
            values = latencies((len(written) * series, _VALUES), series).reshape(len(written), -1)
            _load(*servers, f"{name}{series}", values.reshape(len(written), series, _VALUES), written)
            _settle(*servers, f"{name}{series}", series, end)
            for chart_days, step in charts:
                span = range(end - chart_days * _DAY, end, step)
                truth = values[-chart_days * _DAY // every :].reshape(len(span), 1, -1)
                ours, row = _chart(servers, f"{name}{series}", "", "", span, truth)
                growth = f" ({ours / times[chart_days]:.2f}× the time of 100)" if chart_days in times else ""
                times[chart_days] = ours
                yield [f"{series:,} series, {chart_days} d in {len(span)} steps{growth}", *row]


def _run(folder: Path, part: Callable[[tuple[PinnedOgive, Victoria], int], Iterator[list[str]]]) -> None:
    header = ["p99 chart", "Ogive", "its error", "VictoriaMetrics", "its error", "VictoriaMetrics ÷ Ogive"]
    with (
        PinnedOgive(folder / "ogive", pinned=False) as ogive,
        Victoria(folder / "victoria", "-retentionPeriod=3", pinned=False) as victoria,
    ):
        table(header, part((ogive, victoria), int(time.time()) // 9000 * 9000))


def run_hours(folder: Path, seconds: int) -> None:
    _run(folder, _three_hours)


def run_days(folder: Path, seconds: int) -> None:
    _run(folder, _long_ranges)


def run_needle(folder: Path, seconds: int, series: int = 100_000, every: int = 900) -> None:
    """One series among many, and the same series alone in a store."""
    end = int(time.time()) // every * every
    span, wanted = range(end - _DAY, end, every), series // 2
    with PinnedOgive(folder / "many", pinned=False) as many, PinnedOgive(folder / "one", pinned=False) as one:
        bodies = [
            ogive_body(latencies((10_000, 1), first), first, timestamp=0)
            for first in range(0, series, 10_000)
        ]
        for moment in span:
            for body in bodies:
                many.post(body.replace(b'"timestamp":0', b'"timestamp":%d' % moment))
            one.post(ogive_body(latencies((1, 1), wanted), wanted, timestamp=moment))
        for server in (many, one):
            server.await_compaction()
        [found] = one.get("/v1/series")["series"]
        selector = 'latency{{host="{host}",route="{route}"}}'.format(**found["labels"])
        params = {"from": span.start, "to": span.stop, "step": "5m"}

        def ask(server: PinnedOgive) -> Callable[[], object]:
            return lambda: server.http.get(
                "/v1/quantile", params=params | {"match": _anew(selector)}
            ).raise_for_status()

        first = median_ms(ask(many), 1)
        expect("steps", len(many.get("/v1/quantile", match=selector, **params)["results"]), len(span))
        among, alone = _in_turns(ask(many), ask(one), repeats=101)
    header = [
        f"one series, 24 h, a value each {every // 60} min",
        f"among {series:,}",
        "alone",
        "ratio",
        "first query of all",
    ]
    table(header, [["", f"{among:.1f} ms", f"{alone:.1f} ms", f"{among / alone:.2f}×", f"{first:.0f} ms"]])


def run_dead(folder: Path, seconds: int, dead: int = 100_000, live: int = 100) -> None:
    """A fleet scrape and a listing, with and without series that have long been silent."""
    idle, flags = 20, ("--idle-timeout", "20s")
    with PinnedOgive(folder / "many", *flags) as many, PinnedOgive(folder / "none", *flags) as none:
        for first in range(live, live + dead, 10_000):
            many.post(ogive_body(latencies((10_000, 5), first), first, timestamp=time.time() - _DAY))
        many.await_compaction()
        time.sleep(idle)
        rows = []
        for what, path, params in (
            ("fleet scrape by route", "/metrics", {"match": "latency", "by": "route"}),
            ("scrape of each series", "/metrics", {"include": "series"}),
            ("a page of 100 series", "/v1/series", {"limit": 100}),
        ):
            for server in (many, none):
                server.post(ogive_body(latencies((live, 100))))
            works = [
                lambda s=s, p=path, q=params: s.http.get(p, params=q).raise_for_status() for s in (many, none)
            ]
            with_dead, without = _in_turns(*works, repeats=51)
            rows.append([what, f"{with_dead:.1f} ms", f"{without:.1f} ms", f"{with_dead / without:.2f}×"])
        total = many.http.get("/metrics?match=latency").text
        expect("the fleet's count", f"latency_count {5 * dead + 300 * live}\n" in total, True)
    table([f"{live} live series", f"and {dead:,} dead", "and none", "ratio"], rows)
