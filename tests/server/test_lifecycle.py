import os
import re
import shlex
import signal
import socket
import stat
import subprocess
import threading

import httpx
import numpy as np
import pytest
import redis

from app.store.embedded import socket_in
from tests.support.processes import OGIVE, Ogive, clean_env, is_listening, wait_until

NEVER = ("--snapshot-interval", "1h")
DURABLE = {"durable": "true"}


def store_of(server):
    return redis.Redis(unix_socket_path=socket_in(server.data_dir), retry=None)


def failure(*flags, **env):
    """The one line that `ogive serve` fails with."""
    run = subprocess.run(
        [*OGIVE, "serve", *map(str, flags)], env=clean_env(**env), capture_output=True, text=True, timeout=60
    )
    assert run.returncode != 0 and len(run.stderr.splitlines()) == 1, run.stderr
    return run.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_clean_stop_loses_nothing_and_changes_no_answer(serve, number):
    server = serve(*NEVER)
    for host in "ab":
        server.write("m", np.random.default_rng(ord(host)).lognormal(3, 1, 5000), labels={"host": host})
    before = server.get("/v1/quantile", match="m")
    server.signal(number)
    assert server.process.wait(30) == 0
    assert server.start().get("/v1/quantile", match="m") == before


def test_a_stop_under_load_keeps_every_acknowledged_write(serve):
    server, acknowledged = serve(*NEVER), []

    def write():
        with httpx.Client(trust_env=False, timeout=60) as http:
            for _ in range(20_000):
                try:
                    http.post(f"{server.url}/v1/samples", json={"name": "m", "value": 1}).raise_for_status()
                except httpx.TransportError:
                    return
                acknowledged.append(1)

    writers = [threading.Thread(target=write) for _ in range(3)]
    for writer in writers:
        writer.start()
    wait_until(lambda: len(acknowledged) > 100)
    assert server.stop() == 0
    for writer in writers:
        writer.join()
    assert server.start().count("m") == len(acknowledged)


@pytest.mark.parametrize("victims", ["ogive", "store", "both"])
def test_after_sigkill_the_next_start_has_what_was_durable(serve, victims):
    server, key = serve(*NEVER), {"idempotency-key": "k"}
    server.write("m", [1, 2], headers=key)
    if victims != "ogive":
        os.kill(store_of(server).info()["process_id"], signal.SIGKILL)
    if victims == "store":
        wait_until(lambda: server.count("m") == 2, what="the store's restart")
    else:
        server.kill()
        server.start()
    server.write("m", [1, 2], headers=key)
    assert server.count("m") == 2


def test_sigkill_keeps_what_a_snapshot_had(serve):
    server = serve("--snapshot-interval", "100ms")
    server.write("m", [1, 2])
    times = set()

    def last_snapshot():
        # A scrape of the series would store them itself.
        text = server.http.get("/metrics", params={"include": "service"}).text
        return re.search(r"^ogive_last_snapshot_timestamp_seconds (.+)", text, re.MULTILINE)[1]

    # The first snapshot to end may have begun before the write.
    wait_until(lambda: times.add(last_snapshot()) or len(times) == 3, what="two more snapshots")
    server.kill()
    assert server.start().count("m") == 2


def test_the_embedded_store_is_private_synced_and_single(run, tmp_path):
    server = Ogive(tmp_path / ("deep" * 30))
    with server:
        config = store_of(server).config_get("port", "appendonly", "appendfsync")
        assert config == {"port": "0", "appendonly": "yes", "appendfsync": "always"}
        assert stat.S_IMODE(os.stat(socket_in(server.data_dir)).st_mode) == 0o600
        assert "in use by another Ogive" in failure("--port", 0, "--data-dir", server.data_dir)
        assert server.write("m", [1], params=DURABLE) == {"accepted": 1}
        store = store_of(server).info()["process_id"]
    with pytest.raises(ProcessLookupError):
        os.kill(store, 0)


def test_the_embedded_store_has_the_memory_limit_of_the_setting(serve):
    assert store_of(serve("--max-store-bytes", "64MB")).info()["maxmemory"] == 64 << 20


def test_a_power_cut_is_repaired_and_other_damage_gets_a_command_that_works(serve):
    server = serve(*NEVER)
    server.write("m", [1, 2], params=DURABLE)
    server.stop()
    [path] = server.data_dir.glob("appendonlydir/*.incr.aof")
    path.write_bytes(path.read_bytes() + bytes(4096))
    assert server.start().count("m") == 2
    assert "cut 4096 bytes (zeros)" in server.log

    sound = path.stat().st_size
    server.write("m", [3], params=DURABLE)
    server.stop()
    with open(path, "r+b") as file:
        file.seek(sound)
        file.write(bytes(4))
    command = shlex.split(failure("--port", 0, "--data-dir", server.data_dir).partition(" run: ogive ")[2])
    assert subprocess.check_output([*OGIVE, *command], env=clean_env(), text=True).startswith("Repaired: cut")
    assert server.start().count("m") == 2


def test_workers_share_the_embedded_store_and_end_with_their_parent(serve):
    server = serve("--workers", "2", "--snapshot-interval", "100ms")

    def ask(method, path, **options):
        return httpx.request(method, server.url + path, trust_env=False, verify=False, timeout=60, **options)

    wait_until(lambda: len(re.findall(r"^ogive_worker_up.* 1$", ask("GET", "/metrics").text, re.M)) == 2, 60)
    for _ in range(20):
        ask("POST", "/v1/samples", json={"name": "m", "value": 1})
    assert server.stop() == 0
    assert server.start().count("m") == 20
    server.kill()
    wait_until(lambda: not is_listening(server.port), what="the workers to end")
    assert server.start().count("m") == 20


def test_samples_that_cannot_be_stored_at_shutdown_are_reported(serve, redis_server):
    server = serve("--redis-url", redis_server.url, "--shutdown-timeout", "500ms")
    redis_server.kill()
    server.write("m", [1])
    assert server.stop() == 1
    assert "samples of 1 series are lost" in server.log


def test_mistakes_cost_one_line(tmp_path):
    data = ("--port", 0, "--data-dir", tmp_path / "data")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in failure("--port", taken.getsockname()[1], "--data-dir", tmp_path)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        line = failure("--port", 0, "--redis-url", f"redis://:hunter2@127.0.0.1:{closed.getsockname()[1]}")
    assert "can't reach the store at 127.0.0.1" in line and "hunter2" not in line
    assert "hunter2" not in failure("--redis-url", "redis://:hunter2/x@127.0.0.1")
    assert "--snapshot-interval" in failure(*data, OGIVE_SNAPSHOT_INTERVAL="soon")
    assert "--allow-unauthenticated" in failure(*data, "--host", "0.0.0.0")
    assert "-statsd" in failure(*data, "--statsd-port", 0, "--statsd-host", "0.0.0.0", OGIVE_ADMIN_TOKEN="a")
    assert "can't read" in failure(*data, "--read-token-file", tmp_path / "missing")
    (tmp_path / "file").touch()
    assert "for data" in failure("--port", 0, "--data-dir", tmp_path / "file")
    assert not (tmp_path / "data").exists()


def refusal_of(server, request_bytes):
    """The status of the answer, after which the server must close the connection."""
    with socket.create_connection(("127.0.0.1", server.port), 60) as connection:
        connection.sendall(request_bytes)
        reply = connection.makefile("rb").read()
    assert b'{"error":{"code":' in reply
    return int(reply.split()[1])


def test_slow_headers_and_slow_bodies_get_an_answer_and_are_closed(serve):
    server = serve("--upload-timeout", "1s")
    slow_body = b"POST /v1/samples HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{"
    assert refusal_of(server, b"GET /healthz HTTP/1.1\r\nHost: loc") == refusal_of(server, slow_body) == 408


def test_huge_headers_and_garbage_get_an_answer_and_are_closed(server):
    # Just one byte too many: closing with any byte unread would reset the connection, and lose the answer.
    assert refusal_of(server, b"GET /healthz HTTP/1.1\r\nX: ".ljust(128 * 1024 + 1, b"x")) == 431
    assert refusal_of(server, b"not http\r\n\r\n") == 400
