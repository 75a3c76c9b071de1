"""Replicas that share a real S3 server."""

import signal

import pytest

from tests.support.processes import wait_until
from tests.support.s3 import Seaweed, find_weed


@pytest.fixture
def seaweed(tmp_path, program):
    find_weed() or program("weed")
    server = Seaweed(tmp_path / "seaweed").start()
    yield server
    server.kill()


def test_replicas_share_a_bucket_which_outlives_redis(serve, redis_server, seaweed):
    flags = ("--redis-url", redis_server.url, "--redis-timeout", "1s")
    first = serve(*flags, "--history-url", seaweed.url, env=seaweed.env)
    second = serve(*flags, env=seaweed.env)  # the store tells it where
    samples = [{"name": "m", "labels": {"id": n}, "values": [n, 1000]} for n in range(100)]
    for server in (first, second):
        server.http.post("/v1/samples", json=samples).raise_for_status()
        server.http.post("/v1/compact").raise_for_status()
    status = second.get("/v1/status")
    assert status["history"]["location"].startswith("s3://") and status["redis"]["block_bytes"] == 0
    assert first.count("m", window="1h") == second.count("m", by="id") == 400

    seaweed.signal(signal.SIGSTOP)
    first.write("m", [1], params={"durable": "true"})
    answer = first.get("/v1/quantile", match='m{id=~"7|"}')
    seaweed.signal(signal.SIGCONT)
    assert (answer["partial"], answer["results"][0]["count"]) == (True, 1)

    wait_until(lambda: second.http.post("/v1/compact").is_success)
    for server in (first, second):
        assert server.stop() == 0
    redis_server.client.flushall()
    assert first.start().count("m") == first.count("m", window="1h") == 401
