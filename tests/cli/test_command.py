import json
import socket
import subprocess
import sys
from importlib.metadata import version

import pytest
import trustme

from tests.support.processes import Ogive, clean_env


def test_version_and_help(ogive):
    assert ogive("--version") == (0, f"ogive {version('ogive')}\n", "")
    listing = ogive("--help").out
    for command in ("serve", "push", "query", "series", "delete", "demo", "backup", "restore"):
        shown = ogive(command, "--help")
        assert command in listing and shown.code == 0
        assert "<bool>" not in listing + shown.out
    for shown in ("--drop-labels NAMES", "--max-labels N ", "--statsd-socket PATH"):
        assert shown in " ".join(ogive("serve", "--help").out.split())
    assert ogive("qeury").code == 2


def test_a_bad_setting_is_one_line(ogive):
    result = ogive("serve", "--port", "x")
    assert result.code == 1 and result.err.startswith("ogive: --port") and result.err.count("\n") == 1


def test_client_commands_load_no_server():
    script = (
        "import sys, app.cli.main, app.cli.push, app.cli.query, app.cli.series, app.cli.demo;"
        "import app.cli.delete;"
        "print({'fastapi', 'starlette', 'redis', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], env=clean_env()) == b"set()\n"


@pytest.mark.parametrize(
    "arguments", [["query", "m"], ["series"], ["delete", "m"], ["demo"], ["push", "--name", "m"]]
)
def test_the_server_is_down(ogive, arguments):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        result = ogive(*arguments, "--url", f"me:secret@{address}", stdin="1\n")
    assert result.code == 5
    assert result.err.startswith(f"ogive: can't reach a server at http://{address}; start one")


@pytest.mark.parametrize("answer", [(200, b"<html>"), (200, b"[]"), (404, b"no"), (302, b"")])
def test_something_else_answers(ogive, proxy, answer):
    result = ogive("query", "m", "--url", proxy(lambda *_: answer))
    assert result.code == 5 and "doesn't answer like Ogive" in result.err


@pytest.mark.parametrize("url", ["", "ftp://x", "http://", "http://a:b:c", "http://a..b", "http://x:99999"])
def test_a_bad_url(ogive, url):
    assert ogive("series", "--url", url).code == 2


def test_tokens_and_tls(ogive, tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    reader, writer = "r" * 24, "w" * 24
    tls = ["--ssl-certfile", tmp_path / "server.pem", "--ssl-keyfile", tmp_path / "server.pem"]
    secure = Ogive(tmp_path / "secure", *tls, env={"OGIVE_READ_TOKEN": reader, "OGIVE_WRITE_TOKEN": writer})
    secure.http.base_url = secure.url.replace("http:", "https:")
    with secure:
        monkeypatch.setenv("OGIVE_URL", str(secure.http.base_url))
        untrusted = ogive("series")
        assert untrusted.code == 5 and "--ca-file" in untrusted.err
        trust = ["--ca-file", "ca.pem"]
        assert ogive("series", *trust).code == 6
        denied = ogive("push", "--name", "m", "--token", reader, *trust, stdin="1\n")
        assert denied.code == 6 and "Nothing was stored" in denied.err and reader not in denied.err
        (tmp_path / "token").write_text(reader + "\n")
        monkeypatch.setenv("OGIVE_READ_TOKEN_FILE", "token")
        monkeypatch.setenv("OGIVE_WRITE_TOKEN", writer)
        assert ogive("push", "--name", "m", *trust, stdin="1\n").code == 0
        assert ogive("series", *trust).out == "m\n"
        secure.http.close()


def test_demo(ogive, serve, monkeypatch):
    fresh = serve()
    # In the demo's busy hours some values get weights, and the count would then exceed the values sent.
    monkeypatch.setattr("app.cli.demo_traffic._load", lambda _: 1.0)
    monkeypatch.setenv("OGIVE_URL", fresh.url)
    result = ogive("demo", "--history", "20m", "--duration", "1.1s", "--seed", 1)
    everything = fresh.count('{__name__=~"demo[.].+"}')
    assert result.code == 0 and f"Sent {everything:,} synthetic values" in result.out

    def slowness(**when):
        results = fresh.get("/v1/quantile", match="demo.latency_ms", by="host", q=0.9, **when)["results"]
        p90 = {result["labels"]["host"]: result["quantiles"]["0.9"] for result in results}
        return p90.pop("web-3") / max(p90.values())

    start = json.loads(ogive("query", "demo.latency_ms", "--window", "10m", "--json").out)["from"]
    assert slowness(window="2m") > 2 and slowness(to=start, window="10m") < 1.2
    ogive("demo", "--history", "20m", "--duration", "0")
    assert fresh.count('{__name__=~"demo[.].+"}') < 1.1 * everything
