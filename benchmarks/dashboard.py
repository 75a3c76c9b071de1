"""The dashboard's first full view of a live fleet in Chromium, in this checkout and in an earlier release.

    python -m benchmarks.dashboard --released FOLDER

FOLDER holds the release's `app` and `tdigest`, built. Each side gets a new server, history in every minute of
the view's range and of the period before it, and then a write to every series every ten seconds. The time
runs from the start of navigation, with an empty browser cache, until every panel is drawn.
"""

import argparse
import contextlib
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import httpx
import msgspec
import numpy as np
import redis
from playwright.sync_api import Browser, sync_playwright

from app.store.embedded import socket_in
from tests.dashboard.view import CHROMIUM_FLAGS
from tests.support.processes import ROOT, Ogive, wait_until

METRIC = "http.latency_ms"
ROUTES = 10
# Each series is written to once in this many seconds, and a tenth of them every second.
WRITE_INTERVAL = 10
VALUES_PER_WRITE = 3
PATIENCE_SECONDS = 900
# Notes the time of the first frame after the page has said that it is done.
WATCH_FOR_LOADED = """new MutationObserver(() => {
  if (document.body.dataset.loading !== "false") return;
  requestAnimationFrame(() => setTimeout(() => (window.loadedAt ??= performance.now())));
}).observe(document, { subtree: true, attributeFilter: ["data-loading"] })"""
LIST_QUERIES = """performance.getEntriesByType("resource").filter(({ name }) => name.includes("/v1/"))
  .map(({ name, startTime, duration }) => [startTime, duration, decodeURIComponent(name)])"""


class Visit(NamedTuple):
    seconds: float
    queries: list[tuple[float, float, str]]  # start and duration in milliseconds, and URL


class Fleet:
    """Hosts that each serve every route, and report to one server."""

    def __init__(self, url: str, series: int) -> None:
        self.http = httpx.Client(base_url=url, timeout=PATIENCE_SECONDS, trust_env=False)
        self._labels = [{"route": f"/r{n % ROUTES}", "host": f"h{n // ROUTES}"} for n in range(series)]
        self._random = np.random.default_rng(0)

    def write(self, second: int, values: int) -> None:
        """Samples for the series whose turn this second is."""
        labels = self._labels[second % WRITE_INTERVAL :: WRITE_INTERVAL]
        rows = self._random.lognormal(3.5, 0.7, (len(labels), values)).round(2).tolist()
        body = msgspec.json.encode(
            [
                {"name": METRIC, "labels": own, "values": row, "timestamp": second}
                for own, row in zip(labels, rows, strict=True)
            ]
        )
        response = wait_until(lambda: self._post(body), PATIENCE_SECONDS, "the server to take a write", 1)
        response.raise_for_status()

    def _post(self, body: bytes) -> httpx.Response | None:
        response = self.http.post("/v1/samples", content=body)
        return None if response.status_code == 503 else response

    def write_history(self, first: int) -> int:
        """Fill the minutes from `first` to the present one, and return the minute after that.

        Each series gets a minute's samples in one write, since the release takes history slowly.
        """
        for minute in range(first, int(time.time() + PATIENCE_SECONDS) // 60):
            if minute * 60 > time.time():
                return minute
            for turn in range(WRITE_INTERVAL):
                # The turns are 11 seconds apart, which spreads them over the minute's finest buckets.
                second = minute * 60 + turn * 11 % 60
                if second > time.time():
                    second = minute * 60 + turn
                self.write(second, VALUES_PER_WRITE * 60 // WRITE_INTERVAL)
        raise TimeoutError("the history never caught up with the present")

    @contextlib.contextmanager
    def live(self) -> Iterator[None]:
        stop = threading.Event()

        def keep_writing() -> None:
            start = int(time.time())
            for second in range(start, start + PATIENCE_SECONDS):
                if stop.wait(max(second - time.time(), 0)):
                    return
                self.write(second, VALUES_PER_WRITE)
            raise TimeoutError("the measurement outlasted the live writes")

        with ThreadPoolExecutor(1) as pool:
            writing = pool.submit(keep_writing)
            try:
                yield
            finally:
                stop.set()
            writing.result()


def await_storage(server: Ogive) -> None:
    """Wait until the history is stored as it would be had it arrived over time."""
    response = server.http.post("/v1/compact", timeout=PATIENCE_SECONDS)
    if response.status_code != 404:
        response.raise_for_status()
        return

    # The release has no such route. It is done once its head is empty and no series has pending parts.
    def is_done() -> bool:
        lines = server.http.get("/metrics?include=service").text.splitlines()
        head = next(float(line.split()[-1]) for line in lines if line.startswith("ogive_head_bytes"))
        return not head and next(store.scan_iter("*:p:*", 10_000), None) is None

    with redis.Redis(unix_socket_path=socket_in(server.data_dir), socket_timeout=60) as store:
        wait_until(is_done, PATIENCE_SECONDS, "compaction", interval=2)


def visit(browser: Browser, url: str, series: int) -> Visit:
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = context.new_page()
        page.add_init_script(WATCH_FOR_LOADED)
        page.goto(url)
        page.wait_for_function("() => window.loadedAt", polling=500, timeout=PATIENCE_SECONDS * 1000)
        shown = {
            "banners": page.locator("#banners").inner_text(),
            "charts": page.locator("canvas:visible").count(),
            "groups": page.locator("#group-table tbody tr").count(),
            "series": page.locator('[data-key="samples"] .tile-note').inner_text().split()[-2],
        }
        if shown != {"banners": "", "charts": 5, "groups": ROUTES, "series": f"{series:,}"}:
            raise RuntimeError(f"the view is not whole: {shown}")
        return Visit(page.evaluate("window.loadedAt") / 1000, page.evaluate(LIST_QUERIES))


def measure(browser: Browser, code: Path, options: argparse.Namespace) -> list[Visit]:
    """The first visit, for which the server has nothing cached, and a second visitor's."""
    with tempfile.TemporaryDirectory() as folder, Ogive(folder, env={"PYTHONPATH": str(code)}) as server:
        fleet = Fleet(server.url, options.series)
        next_minute = fleet.write_history(int(time.time() // 60) - 2 * options.minutes - 1)
        await_storage(server)
        fleet.write_history(next_minute)
        with fleet.live():
            time.sleep(options.live)
            url = f"{server.url}/?window={options.minutes}m&refresh=off"
            visits = [visit(browser, url, options.series) for _ in range(2)]
        check_every_minute(server, options)
        return visits


def check_every_minute(server: Ogive, options: argparse.Namespace) -> None:
    end = int(time.time() // 60) * 60
    params = {"match": METRIC, "from": end - 60 * options.minutes, "to": end, "step": "1m", "q": 0.5}
    results = server.http.get("/v1/quantile", params=params, timeout=PATIENCE_SECONDS).json()["results"]
    if (counts := [result["series"] for result in results]) != [options.series] * options.minutes:
        raise RuntimeError(f"not every series has samples in every minute: {counts}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--released", type=Path, help="the release's folder; without it, only this checkout")
    parser.add_argument("--series", type=int, default=10_000)
    parser.add_argument("--minutes", type=int, default=60, help="the range; the dashboard opens with 60")
    parser.add_argument("--live", type=int, default=45, help="seconds of live writes before the first view")
    parser.add_argument("--queries", action="store_true", help="list the queries of each first view")
    options = parser.parse_args()
    if options.released and not (options.released / "app").is_dir():
        parser.error(f"--released: {options.released} has no folder named app")
    sides = {"this checkout": ROOT} | ({"released": options.released.resolve()} if options.released else {})

    print(f"{options.series:,} live series, a view of {options.minutes} minutes")
    first_views = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)
        visit_blank_page(browser)
        for name, code in sides.items():
            first, second = measure(browser, code, options)
            first_views.append(first.seconds)
            line = f"first view {first.seconds:.2f} s in {len(first.queries)} queries"
            print(f"{name:14} {line}; a second visitor's {second.seconds:.2f} s", flush=True)
            for start, duration, url in first.queries if options.queries else ():
                print(f"  at {start:6.0f} ms, {duration:6.0f} ms  {url.partition('/v1')[2][:120]}")
    if options.released:
        print(f"released / this checkout: {first_views[1] / first_views[0]:.1f}")


def visit_blank_page(browser: Browser) -> None:
    """Chromium's first page is slow to open, which would count against whichever side goes first."""
    with browser.new_context() as context:
        context.new_page().set_content("<p>Ready</p><canvas></canvas>")


if __name__ == "__main__":
    main()
