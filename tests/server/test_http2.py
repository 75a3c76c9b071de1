"""Clients that ask for HTTP/2, or begin with it."""

import http.client
import json
import socket
import subprocess
import time

import pytest

from app.api.http2 import HINT, PREFACE, Http2Refusal

UPGRADE = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


def post(name, chunked):
    body = json.dumps({"name": name, "values": [1, 2, 3]})
    framing = f"Content-Length: {len(body)}\r\n\r\n{body}"
    if chunked:
        framing = f"Transfer-Encoding: chunked\r\n\r\n{len(body):x}\r\n{body}\r\n0\r\n\r\n"
    return f"POST /v1/samples HTTP/1.1\r\nHost: localhost\r\n{UPGRADE}{framing}".encode()


def send(connection, data, cuts):
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for start, end in zip((0, *cuts), (*cuts, None), strict=True):
        connection.sendall(data[start:end])
        time.sleep(0.02)


@pytest.mark.parametrize("chunked", [False, True])
def test_an_upgrade_is_ignored_and_the_body_read(server, chunked):
    request = post(f"upgrade.{chunked}", chunked)
    body_start = request.index(b"\r\n\r\n") + 4
    with socket.create_connection(("127.0.0.1", server.port), 30) as connection:
        for cuts in ([1, 60], [], [body_start], [body_start + 9]):
            send(connection, request, cuts)
            response = http.client.HTTPResponse(connection)
            response.begin()
            assert (response.status, response.read()) == (200, b'{"accepted":3}')
        connection.sendall(request + request.replace(b"Connection: ", b"Connection: close, "))
        assert connection.makefile("rb").read().count(b'{"accepted":3}') == 2
    assert server.count(f"upgrade.{chunked}") == 18


def test_curl_writes_with_an_upgrade_and_gets_a_hint_without(server, program):
    def curl(flag):
        command = [program("curl"), "-sSi", "--noproxy", "*", flag, f"{server.url}/v1/samples"]
        sample = '{"name": "upgrade.curl", "value": 1}'
        return subprocess.run([*command, "-d", sample], capture_output=True, text=True, timeout=60).stdout

    assert curl("--http2").endswith('{"accepted":1}')
    answer = curl("--http2-prior-knowledge")
    assert "HTTP/2 505" in answer and "grpc-status: 12" in answer
    assert "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf" in answer
    assert server.count("upgrade.curl") == 1


def test_a_grpc_attempt_is_told_the_protocol_and_logged_once(serve):
    server = serve()
    settings, headers = b"\0\0\0\4\0\0\0\0\0", b"\0\0\1\1\4\0\0\0\1\x83"
    for cuts in ([], [3, 30]):
        with socket.create_connection(("127.0.0.1", server.port), 30) as connection:
            send(connection, PREFACE + settings + headers, cuts)
            # Once as the call's status, and once in the frame that ends the connection.
            assert connection.makefile("rb").read().count(b"http/protobuf") == 2
    assert server.log.count("http/protobuf") == 1
    assert 'reason="http2_unsupported"} 2' in server.http.get("/metrics").text


def test_the_goodbye_has_no_error_code_since_grpcio_aborts_on_some():
    reply = Http2Refusal().reply_to(b"\0\0\1\1\4\0\0\0\1\x83")
    assert reply.endswith(b"\0\0\0\1" + b"\0\0\0\0" + HINT.encode())


def test_frames_with_no_request_are_not_kept_for_ever():
    refusal = Http2Refusal()
    replies = [refusal.reply_to(b"\xff" * 10_000) for _ in range(10)]
    assert refusal.finished and sum(b"http/protobuf" in reply for reply in replies) == 1
