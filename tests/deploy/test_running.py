"""The deploy files' settings, on real processes in place of containers."""

import re
import shlex
import subprocess
import sys

import pytest
import yaml

from tests.support.processes import ROOT, Ogive, Prometheus, Redis, clean_env, free_port, wait_until

DEPLOY = ROOT / "deploy"
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


@pytest.fixture
def replica(run, secrets, tmp_path):
    """replica() starts Ogive with the environment of compose.yaml, on a Redis with that file's flags."""
    flags = shlex.split(SERVICES["redis"]["command"][-1])
    redis = run(
        Redis, *flags[flags.index("--appendonly") :], password=(secrets / "redis-password").read_text()
    )
    given = SERVICES["ogive"]["environment"].items()
    env = {name: value.replace("/run/secrets", str(secrets)) for name, value in given}
    env["OGIVE_HISTORY_URL"] = env["OGIVE_HISTORY_URL"].replace("/data", str(tmp_path / "volume"))
    return lambda: run(Ogive, "--redis-url", redis.url, env=env | {"OGIVE_REDIS_URL": redis.url})


def on_loopback(file, secrets, servers):
    """The configuration with quick scrapes. The first server stands for a Service, and all for its pods."""
    config = yaml.safe_load((DEPLOY / file).read_text().replace("/run/secrets", str(secrets)))
    config["global"]["scrape_interval"] = "1s"
    config["rule_files"] = [str(DEPLOY / name) for name in config["rule_files"]]
    for job in config["scrape_configs"]:
        targets = servers if job.pop("dns_sd_configs", None) else servers[:1]
        job["static_configs"] = [{"targets": [f"127.0.0.1:{server.port}" for server in targets]}]
    return yaml.safe_dump(config)


@pytest.mark.parametrize(("file", "replicas"), [("prometheus.yml", 1), ("prometheus-kubernetes.yml", 2)])
def test_prometheus_sees_each_series_once_and_each_replica(run, program, replica, secrets, file, replicas):
    program("prometheus")
    servers = [replica() for _ in range(replicas)]
    assert servers[0].http.post("/v1/samples", json={"name": "wait", "value": 1}).status_code == 401
    token = {"Authorization": f"Bearer {(secrets / 'write-token').read_text()}"}
    for server, host, values in [(servers[0], "a", range(1, 91)), (servers[-1], "b", range(91, 101))]:
        labels = {"route": "/pay", "host": host}
        server.write("wait", values, labels=labels, headers=token, params={"durable": "true"})
    prometheus = run(Prometheus, on_loopback(file, secrets, servers))

    def values(expression):
        return [float(result["value"][1]) for result in prometheus.query(expression)]

    def expect(expression, expected):
        """Any one scrape may time out on a busy machine, and then has no series."""
        wait_until(lambda: values(expression) == expected, 60, f"{expression} to be {expected}")

    expect('count(ogive_store_up{job="ogive"})', [replicas])
    expect("sum by (job) (wait_count) and on () (min(up) == 1)", [100, 100])
    expect('wait{job="ogive-fleet",route="/pay",quantile="0.5"}', [50])
    expect("sum(ogive_samples_accepted_total) and on () (min(up) == 1)", [100])
    expect("max(time() - ogive_last_snapshot_timestamp_seconds) < bool 60", [1])


def test_alerts_use_metrics_that_the_server_has(server):
    wait_until(lambda: "ogive_store_memory_bytes" in server.http.get("/metrics").text)
    exposed = set(re.findall(r"^# TYPE (\w+)", server.http.get("/metrics").text, re.MULTILINE))
    assert set(re.findall(r"ogive_\w+", (DEPLOY / "alerts.yml").read_text())) <= exposed


def healthcheck(**env):
    command = [sys.executable, DEPLOY / "healthcheck.py"]
    return subprocess.run(command, env=clean_env(OGIVE_HOST="0.0.0.0", **env), capture_output=True, text=True)


def test_healthcheck_tells_a_running_server_from_none(server):
    assert healthcheck(OGIVE_PORT=str(server.port)).returncode == 0
    failed = healthcheck(OGIVE_PORT=str(free_port()))
    assert (failed.returncode, failed.stderr[:24]) == (1, "no answer from 127.0.0.1")
