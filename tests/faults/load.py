"""Writers that know exactly what they sent, and readers that check every answer against it."""

import json
import random
import threading
import time

import httpx

from tests.support.processes import wait_until

_SERIES = 24
_LONGEST_RUN = 1800


class Load:
    def __init__(self, replicas, seed):
        self.replicas = replicas
        self.problems = []
        self.sent = self.acknowledged = self.total = self.requests = self.retries = 0
        self.reads = self.partial_reads = 0
        self.longest_gap = 0.0
        self._highest = {"query": 0, "scrape": 0}
        self._last_acknowledged = time.monotonic()
        self._deadline = time.monotonic() + _LONGEST_RUN
        self._lock, self._stopping = threading.Lock(), threading.Event()
        jobs = [self._write] * 3 + [self._read] * 2
        self._threads = [
            threading.Thread(target=self._work, args=(job, random.Random(f"{seed} {n}")), daemon=True)
            for n, job in enumerate(jobs)
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, failure, *_):
        self._stopping.set()
        # Writers finish the request they are on, so that all that was sent is acknowledged.
        self._deadline = time.monotonic() + (0 if failure else 90)
        for thread in self._threads:
            thread.join()

    def _work(self, job, rng):
        try:
            with httpx.Client(timeout=3, trust_env=False, verify=False) as http:
                while not self._stopping.wait(0.02) and time.monotonic() < self._deadline:
                    job(http, rng)
        except Exception as error:
            self.problems.append(f"{job.__name__}: {error!r}")

    def _write(self, http, rng):
        samples = [
            {
                "name": "m",
                "labels": {"id": str(series)},
                "values": [rng.randint(1, 1000) for _ in range(rng.randint(1, 9))],
            }
            for series in rng.sample(range(_SERIES), 5)
        ]
        values = [value for sample in samples for value in sample["values"]]
        body, headers = json.dumps(samples), {"idempotency-key": rng.randbytes(12).hex()}
        with self._lock:
            self.sent += len(values)
        while not self._try(
            http, "POST", rng.choice(self.replicas), "/v1/samples?durable=true", content=body, headers=headers
        ):
            if time.monotonic() > self._deadline:
                raise TimeoutError("a write was never acknowledged")
            self.retries += 1
            time.sleep(0.05)
        with self._lock:
            self.acknowledged += len(values)
            self.total += sum(values)
            self.requests += 1
            self.longest_gap = max(self.longest_gap, time.monotonic() - self._last_acknowledged)
            self._last_acknowledged = time.monotonic()

    def _try(self, http, method, replica, path, **options):
        try:
            response = http.request(method, replica.url + path, **options)
        except httpx.TransportError:
            return None
        return None if response.status_code == 503 else response.raise_for_status()

    def _read(self, http, rng):
        kind, path = rng.choice(
            [
                ("query", "/v1/quantile?match=m"),
                ("query", "/v1/quantile?match=m&window=1h"),
                ("query", "/v1/quantile?match=m&window=1h&by=id"),
                ("scrape", "/metrics?match=m"),
            ]
        )
        # Whatever was acknowledged, or seen by any reader, before this read began must be in it.
        least = max(self.acknowledged, *self._highest.values())
        if not (response := self._try(http, "GET", rng.choice(self.replicas), path)):
            return
        if kind == "query":
            partial, counts = response.json()["partial"], [r["count"] for r in response.json()["results"]]
        else:
            counts = [
                float(line.split()[1]) for line in response.text.splitlines() if line.startswith("m_count ")
            ]
            partial = not counts and "ogive_scrape_partial 1" in response.text
        with self._lock:
            count = sum(counts)
            self.reads += 1
            self.partial_reads += partial
            if count > self.sent:
                self.problems.append(f"{path} counted {count}, but only {self.sent} were sent")
            if count < least and not partial:
                self.problems.append(f"{path} fell from {least} to {count}")
            self._highest[kind] = max(self._highest[kind], count)

    def await_progress(self, timeout, requests=3):
        goal = self.requests + requests
        wait_until(lambda: self.requests >= goal, timeout, f"writes to get through ({self.problems})")

    def check_totals(self):
        for replica in self.replicas:
            for params in ({}, {"window": "1h"}):
                wait_until(lambda r=replica: not r.get("/v1/quantile", match="m")["partial"])
                [result] = replica.get("/v1/quantile", match="m", **params)["results"]
                self.stored = (result["count"], int(result["sum"]))
                if (result["count"], result["sum"]) != (self.acknowledged, self.total):
                    self.problems.append(
                        f"stored {self.stored}, acknowledged {(self.acknowledged, self.total)}"
                    )

    def report(self):
        return "\n".join(
            [
                f"acknowledged: count {self.acknowledged}, sum {self.total}",
                f"requests: {self.requests}, with {self.retries} retries",
                f"stored: count {self.stored[0]}, sum {self.stored[1]}",
                f"reads: {self.reads}, of which {self.partial_reads} partial",
                f"longest time with no write acknowledged: {self.longest_gap:.1f} s",
                f"problems: {len(self.problems)}",
                *self.problems[:10],
            ]
        )
