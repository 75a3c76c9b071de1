import contextlib
import os
import secrets
import signal
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import pytest

from app.cli.main import main


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def name():
    """A metric of this test's own, for the shared server."""
    return f"cli_{secrets.token_hex(6)}"


@pytest.fixture
def ogive(server, monkeypatch, capsys, tmp_path):
    """ogive(*arguments, stdin=text) runs the command in this process, against the shared server."""
    for variable in [variable for variable in os.environ if variable.startswith("OGIVE_")]:
        monkeypatch.delenv(variable)
    monkeypatch.setenv("OGIVE_URL", server.url)
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)

    def run(*arguments, stdin=b""):
        (tmp_path / "stdin").write_bytes(stdin.encode() if isinstance(stdin, str) else stdin)
        monkeypatch.setattr(sys, "argv", ["ogive", *map(str, arguments)])
        with open(tmp_path / "stdin") as file, pytest.raises(SystemExit) as ended:
            monkeypatch.setattr(sys, "stdin", file)
            main()
        return Result(ended.value.code or 0, *capsys.readouterr())

    yield run
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def proxy(server):
    """proxy(handle) is the URL of a way to the shared server.

    handle(number, forward) gives a request's (status, body), or None to cut the connection.
    """

    def start(handle):
        class Handler(BaseHTTPRequestHandler):
            seen = 0

            def do_POST(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                headers = {key: value for key, value in self.headers.items() if key != "Host"}
                extra = {}

                def forward():
                    response = server.http.request(self.command, self.path, content=body, headers=headers)
                    extra["Idempotent-Replayed"] = response.headers.get("Idempotent-Replayed", "false")
                    return response.status_code, response.content

                Handler.seen += 1
                if answer := handle(Handler.seen, forward):
                    self.send_response(answer[0])
                    for key, value in (extra | {"Content-Length": len(answer[1])}).items():
                        self.send_header(key, value)
                    self.end_headers()
                    self.wfile.write(answer[1])

            do_GET = do_POST

            def log_message(self, *_):
                pass

        listener = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        stack.callback(listener.shutdown)
        return f"http://127.0.0.1:{listener.server_port}"

    with contextlib.ExitStack() as stack:
        yield start
