"""Replicas that share a real S3 server."""

import pytest

from tests.support.processes import wait_until
from tests.support.proxy import Proxy
from tests.support.s3 import Seaweed, aws_env, find_weed


@pytest.fixture
def seaweed(tmp_path, program):
    find_weed() or program("weed")
    server = Seaweed(tmp_path / "seaweed").start()
    yield server
    server.kill()


@pytest.fixture
def link(seaweed):
    with Proxy(seaweed.port) as proxy:
        yield proxy


def test_replicas_share_a_bucket_which_outlives_redis(seaweed, link, serve, redis_server):
    flags = ("--redis-url", redis_server.url)
    first = serve(*flags, "--history-url", seaweed.url, env=aws_env(f"http://127.0.0.1:{link.port}"))
    second = serve(*flags, env=seaweed.env)  # the store tells it where
    samples = [{"name": "m", "labels": {"id": n}, "values": [n, 1000]} for n in range(100)]
    for server in (first, second):
        server.http.post("/v1/samples", json=samples).raise_for_status()
        server.http.post("/v1/compact").raise_for_status()
    status = second.get("/v1/status")
    assert status["history"]["location"].startswith("s3://") and status["redis"]["block_bytes"] == 0
    assert first.count("m", window="1h") == second.count("m", by="id") == 400

    link.set_down(True)
    first.write("m", [1], params={"durable": "true"})
    answer = first.get("/v1/quantile", match='m{id=~"7|"}')
    link.set_down(False)
    assert (answer["partial"], answer["results"][0]["count"]) == (True, 1)

    wait_until(lambda: second.http.post("/v1/compact").is_success)
    for server in (first, second):
        assert server.stop() == 0
    redis_server.client.flushall()
    assert first.start().count("m") == first.count("m", window="1h") == 401
