"""With several workers, one scrape speaks for them all."""

import os
import signal
from pathlib import Path

import httpx
import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from tests.support.processes import wait_until


def by_worker(client, name, **headers):
    headers["accept"] = "application/openmetrics-text"
    text = client.get("/metrics", params={"include": "service"}, headers=headers).text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {sample.labels["worker"]: sample.value for sample in samples if sample.name == name}


def workers_of(server):
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            parent = int((process / "stat").read_text().rpartition(")")[2].split()[1])
            if parent == server.process.pid and b"spawn_main" in (process / "cmdline").read_bytes():
                found.append(int(process.name))
        except OSError:
            continue
    return found


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="finds the workers in /proc")
def test_a_scrape_reports_every_worker_even_a_stuck_or_restarted_one(serve):
    server = serve("--workers", "2")
    wait_until(lambda: by_worker(server.http, "ogive_worker_up") == {"0": 1, "1": 1}, 60)
    workers, reported = workers_of(server), []
    for stuck in workers:
        os.kill(stuck, signal.SIGSTOP)
        try:
            # A new connection can now reach only the other worker.
            with httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client:
                client.post("/v1/samples", json={"name": "m", "values": [1, 2, 3]}).raise_for_status()
                hurry = {"x-prometheus-scrape-timeout-seconds": "1"}
                reported.append(by_worker(client, "ogive_worker_up", **hurry))
        finally:
            os.kill(stuck, signal.SIGCONT)
    assert sorted((up["0"], up["1"]) for up in reported) == [(0, 1), (1, 0)]
    wait_until(lambda: by_worker(server.http, "ogive_samples_accepted_total") == {"0": 3, "1": 3})

    os.kill(workers[0], signal.SIGKILL)
    wait_until(lambda: "starting another" in server.log)
    with httpx.Client(base_url=server.url, trust_env=False, timeout=60) as client:
        wait_until(lambda: sorted(by_worker(client, "ogive_samples_accepted_total").values()) == [0, 3], 60)
