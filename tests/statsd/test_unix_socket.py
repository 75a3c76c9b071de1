import socket
import tempfile
from pathlib import Path

import pytest
from datadog.dogstatsd import DogStatsd

from app.errors import StartupError
from app.server.sockets import bind
from app.settings import Settings
from tests.support.processes import free_port, wait_until


@pytest.fixture
def path():
    # pytest's own folders are too long for a socket's address.
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "statsd.sock"


def unix(kind=socket.SOCK_DGRAM):
    return socket.socket(socket.AF_UNIX, kind)


def test_beside_the_port_and_over_a_stale_socket(serve, path):
    with unix() as killed:
        killed.bind(str(path))
    port = free_port()
    server = serve("--statsd-socket", path, "--statsd-port", port)
    assert f"unix://{path}" in server.log
    for address in ({"socket_path": str(path)}, {"host": "127.0.0.1", "port": port}):
        client = DogStatsd(**address, disable_telemetry=True, origin_detection_enabled=False)
        client.distribution("both", 1)
        client.close_socket()
    with unix() as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 18)
        sender.sendto(b"large:1|ms|@0.5\n" * 6000, str(path))  # more than UDP could carry
    wait_until(lambda: (server.count("both"), server.count("large")) == (2, 12_000))
    assert server.stop() == 0 and not path.exists()


def refusal(path):
    with pytest.raises(StartupError, match="--statsd-socket") as raised:
        bind(Settings(port=0, statsd_socket=path))
    return str(raised.value)


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_a_socket_in_use_is_left_alone(path, kind):
    with unix(kind) as other:
        other.bind(str(path))
        assert "another process" in refusal(path) and path.is_socket()


def test_other_mistakes_in_the_path(path):
    assert "No such file" in refusal(path / "missing")
    assert "too long" in refusal(path.with_name("x" * 200))
    path.write_text("mine")
    assert "not a socket" in refusal(path) and path.read_text() == "mine"
