"""promtool, vmalert and curl, against real servers."""

import contextlib
import http.server
import json
import re
import subprocess
import threading
import time
from datetime import datetime

import httpx
import pytest

from tests.support.processes import ROOT, Ogive, Process, clean_env, free_port, wait_until

pytestmark = pytest.mark.xdist_group("promql-partners")

WRITER = {"authorization": "Bearer write"}
ALERTS = {"LatencyP99High", "LatencyBudgetBurningFast", "LatencyBudgetBurningSlowly"}


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Ogive(
        tmp_path_factory.mktemp("guarded"), env={"OGIVE_READ_TOKEN": "read", "OGIVE_WRITE_TOKEN": "write"}
    ) as server:
        yield server


def test_promtool_query_works(program, guarded):
    now = int(time.time()) // 60 * 60
    guarded.write("wait.ms", range(1, 101), labels={"queue.name": "mail"}, timestamp=now - 90, headers=WRITER)
    url = guarded.url.replace("://", "://promtool:read@")

    def promtool(kind, *arguments):
        command = [program("promtool"), "query", kind, url, *arguments]
        run = subprocess.run(command, env=clean_env(), capture_output=True, text=True, timeout=60)
        return run.stdout if run.returncode == 0 else f"failed: {run.stderr}"

    p99 = "histogram_quantile(0.99, rate(wait_ms_bucket[5m]))"
    assert promtool("instant", p99, f"--time={now}") == f'{{queue_name="mail"}} => 99 @[{now}]\n'
    steps = (f"--start={now - 60}", f"--end={now}", "--step=1m")
    assert promtool("range", p99, *steps) == f'{{queue_name="mail"}} =>\n99 @[{now - 60}]\n99 @[{now}]\n'
    assert promtool("series", "--match=wait_ms_count") == '{__name__="wait_ms_count", queue_name="mail"}\n'
    assert promtool("labels", "queue_name") == "mail\n"
    assert "execution: the function deriv is not supported" in promtool("instant", "deriv(wait_ms_count[5m])")


class Vmalert(Process):
    def __init__(self, folder, path, rules, source, notifier):
        self.address = f"127.0.0.1:{free_port()}"
        flags = {
            "rule": "rules.yml",
            "datasource.url": source,
            "datasource.bearerToken": "read",
            "notifier.url": notifier,
            "evaluationInterval": "1s",
            "httpListenAddr": self.address,
        }
        super().__init__([path, *(f"-{name}={value}" for name, value in flags.items())], folder, clean_env())
        (self.folder / "rules.yml").write_text(rules)

    def ready(self):
        with contextlib.suppress(httpx.TransportError):
            return httpx.get(f"http://{self.address}/health", trust_env=False).status_code == 200


@pytest.fixture
def notifier():
    """Stands in for Alertmanager. `latest` has the last notice of each alert, by its name and route."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            for alert in json.loads(self.rfile.read(int(self.headers["content-length"]))):
                server.latest = server.latest | {
                    (alert["labels"]["alertname"], alert["labels"]["route"]): alert
                }
            self.send_response(200)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.latest = {}
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def test_vmalert_fires_the_shipped_rules_and_resolves_them(program, guarded, notifier, run):
    def send(route, value, count, age):
        fields = {"labels": {"route": route}, "timestamp": time.time() - age, "weights": [count]}
        guarded.write("http.latency_ms", [value], headers=WRITER, **fields)

    send("/pay", 120, 800, 100)
    send("/pay", 870, 200, 100)
    send("/cart", 120, 1000, 100)
    # Slow half an hour ago, but well now.
    send("/cart", 870, 1000, 2000)
    # Only the waiting times are shortened.
    rules = re.sub(r"for: \w+", "for: 1s", (ROOT / "deploy/latency-rules.yml").read_text())
    vmalert = run(Vmalert, program("vmalert"), rules, guarded.url, f"http://127.0.0.1:{notifier.server_port}")

    wait_until(lambda: len(notifier.latest) >= len(ALERTS), 60, "the alerts to fire")
    firing = notifier.latest
    assert firing.keys() == {(name, "/pay") for name in ALERTS}
    assert firing["LatencyP99High", "/pay"]["annotations"]["summary"] == "The p99 of /pay is 870 ms."
    assert "20% of /pay" in firing["LatencyBudgetBurningFast", "/pay"]["annotations"]["summary"]

    def resolved():
        """A firing alert is sent with an end some evaluations ahead; a resolved one has ended by then."""
        active = httpx.get(f"http://{vmalert.address}/api/v1/alerts", trust_env=False).json()["data"][
            "alerts"
        ]
        ends = [datetime.fromisoformat(alert["endsAt"]).timestamp() for alert in notifier.latest.values()]
        return not any(alert["state"] == "firing" for alert in active or ()) and max(ends) <= time.time()

    assert not resolved()
    send("/pay", 120, 100_000, 50)
    wait_until(resolved, 60, "the alerts to resolve")
    assert "\terror\t" not in vmalert.log


def test_the_example_in_the_docs_gives_the_answer_shown(program, server):
    program("curl")
    page = (ROOT / "docs/promql.md").read_text()
    code, shown = (re.search(f"```{kind}\n(.*?)```", page, re.S)[1] for kind in ("sh", "json"))
    command = ["bash", "-ec", code.replace("http://127.0.0.1:8080", server.url).replace("curl ", "curl -sS ")]
    output = subprocess.check_output(command, env=clean_env(), text=True, timeout=60)
    assert re.sub(r"\[[0-9.]+,", "[1800057600,", output).endswith(shown.strip())
