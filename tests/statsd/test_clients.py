"""Real client libraries against a real server."""

import random
import socket
from datetime import timedelta

import pytest
import statsd
from datadog.dogstatsd import DogStatsd

from tests.support.processes import Ogive, free_port, wait_until


@pytest.fixture(scope="module")
def port():
    return free_port()


@pytest.fixture(scope="module")
def server(tmp_path_factory, port):
    with Ogive(
        tmp_path_factory.mktemp("statsd"),
        "--statsd-port",
        port,
        "--max-series-per-name",
        3,
        "--drop-labels",
        "pod",
    ) as server:
        yield server


def dropped(server, reason):
    start = f'ogive_statsd_lines_dropped_total{{reason="{reason}"}} '
    lines = server.http.get("/metrics").text.splitlines()
    return sum(float(line.removeprefix(start)) for line in lines if line.startswith(start))


def test_statsd_package(server, port, monkeypatch):
    before = dropped(server, "unsupported_type")
    client = statsd.StatsClient("127.0.0.1", port, prefix="shop")
    with client.pipeline() as pipeline:
        for value in range(1, 101):
            pipeline.timing("pay", value)
            pipeline.incr("orders")
    monkeypatch.setattr(random, "random", lambda: 0.0)  # so that the sampled value is sent
    client.timing("sampled", 5, rate=0.1)
    client.close()
    wait_until(lambda: server.count("shop.sampled") == 10)
    (result,) = server.get("/v1/quantile", match="shop.pay", q=0.99)["results"]
    assert (result["count"], result["quantiles"]["0.99"]) == (100, 99)
    assert dropped(server, "unsupported_type") - before == 100


def test_datadog_package(server, port):
    client = DogStatsd(
        "127.0.0.1", port, disable_telemetry=True, origin_detection_enabled=False, constant_tags=["env:test"]
    )
    with client:
        client.event("deploy", "done | twice")
        client.service_check("db", 0)
        client.gauge("queue", 3)
        client.timing("dog.took", 1, tags=["route:/a"])
        client.histogram("dog.took", 2, tags=["route:/a"])
        client.distribution("dog.took", 4, tags=["route:/b"])
    client.close_socket()
    wait_until(lambda: server.count("dog.took") == 3)
    results = server.get("/v1/quantile", match='dog.took{env="test"}', by="route")["results"]
    assert {result["labels"]["route"]: result["sum"] for result in results} == {"/a": 3, "/b": 4}


def test_datadog_package_with_a_timedelta_and_an_entity_id(server, port, monkeypatch):
    monkeypatch.setenv("DD_ENTITY_ID", "pod-7")
    client = DogStatsd("127.0.0.1", port, disable_telemetry=True, origin_detection_enabled=False)
    client.timing("dog.job", timedelta(minutes=2, seconds=1.5))
    client.close_socket()
    wait_until(lambda: server.count("dog.job"))
    assert server.get("/v1/quantile", match="dog.job")["results"][0]["sum"] == 121_500
    assert [found["labels"] for found in server.get("/v1/series", match="dog.job")["series"]] == [{}]


def send(port, lines):
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto("\n".join(lines).encode(), ("127.0.0.1", port))


def test_past_the_series_cap_totals_stay_true(server, port):
    send(port, [*(f"capped:{number}|ms|#id:{number}" for number in range(10)), "beside:1|ms"])
    wait_until(lambda: server.count("beside") == 1)
    (result,) = server.get("/v1/quantile", match="capped")["results"]
    assert (result["count"], result["sum"], dropped(server, "max_series_per_name")) == (10, 45, 0)
    assert server.count('capped{otel.metric.overflow="true"}') >= 7 and "'id'" in server.log


def test_dropped_labels_merge_series(server, port):
    send(port, ["merged,pod=a:1|ms", "merged;pod=b:1|ms", "merged:1|ms|#pod:c", "merged[pod=d]:1|ms"])
    wait_until(lambda: server.count("merged") == 4)
    assert [found["labels"] for found in server.get("/v1/series", match="merged")["series"]] == [{}]
