"""Status codes, headers and error bodies."""

import gzip

import pytest
from google.rpc import code_pb2

from tests.otlp.messages import (
    FORMS,
    SPANS,
    encode,
    explicit,
    metric,
    metrics,
    own_counters,
    post,
    send,
    span,
    status,
    traces,
)

either_form = pytest.mark.parametrize("form", FORMS)
either_signal = pytest.mark.parametrize(
    "request_", [traces(span(1)), metrics(metric(explicit([1])))], ids=["traces", "metrics"]
)


def refused(response, http_status, code, words):
    assert (response.status_code, status(response).code) == (http_status, code)
    return words in status(response).message


def post_body(replica, path, body, form, **headers):
    return replica.request("POST", path, content=body, headers={"content-type": FORMS[form]} | headers)


@either_form
@either_signal
def test_tokens(rig, form, request_):
    replica = rig.replica(read_token="r", write_token="w")
    response = post(replica, request_, form)
    assert refused(response, 401, code_pb2.UNAUTHENTICATED, "write token")
    assert (response.headers["content-type"], response.headers["www-authenticate"]) == (FORMS[form], "Bearer")
    reader = post(replica, request_, form, {"authorization": "Bearer r"})
    assert refused(reader, 403, code_pb2.PERMISSION_DENIED, "write")
    send(replica, request_, form, headers={"authorization": "Bearer w"})


@either_form
@either_signal
def test_a_full_head_asks_for_a_retry(rig, form, request_):
    replica = rig.replica(max_head_bytes=1)
    replica.write("filler", [1])
    response = post(replica, request_, form)
    assert refused(response, 503, code_pb2.UNAVAILABLE, "--max-head-bytes")
    assert response.headers["retry-after"] == "1"
    assert replica.count(SPANS) == replica.count("took") == 0


@either_form
def test_the_size_limit_holds_after_decompression(rig, form):
    response = post(rig.replica(max_body_bytes=2000), traces(*[span(1)] * 100), form, compress=True)
    assert refused(response, 413, code_pb2.RESOURCE_EXHAUSTED, "--max-body-bytes")


def test_a_flood_of_empty_points_is_refused_whole(replica):
    flood = {"name": "empty", "histogram": {"aggregation_temporality": 1, "data_points": [{}] * 200_000}}
    response = post(replica, metrics(metric(explicit([1])), flood))
    assert refused(response, 413, code_pb2.RESOURCE_EXHAUSTED, "send it in pieces")
    assert replica.count("took") == 0


@pytest.mark.parametrize(
    ("form", "body", "words"),
    [
        ("protobuf", encode(traces(span(1)), "protobuf")[:-3], "not an OTLP traces request"),
        ("protobuf", encode(traces(span(1)), "json"), "Content-Type: application/json"),
        ("protobuf", gzip.compress(encode(traces(span(1)), "protobuf"), mtime=0), "Content-Encoding: gzip"),
        ("json", b"", "in JSON"),
        ("json", b'{"resourceSpans": [{"scopeSpans": [{"spans": [{"name": 7}]}]}]}', "spans[0].name"),
        ("json", b'{"resourceSpans": [{"scopeSpans": [{"spans": [{"name": "\xff"}]}]}]}', "in JSON"),
        ("json", encode(metrics(metric(explicit([1]))), "json"), "send it to /v1/metrics"),
        ("json", b'{"a":' * 100_000, "nested too deeply"),
    ],
    ids=range(8),
)
def test_a_body_that_cannot_be_read(replica, form, body, words):
    assert refused(post_body(replica, "/v1/traces", body, form), 400, code_pb2.INVALID_ARGUMENT, words)


@pytest.mark.parametrize("path", ["/v1/traces", "/v1/metrics"])
def test_empty_requests_and_wrong_headers(replica, path):
    assert post_body(replica, path, b"", "protobuf").status_code == 200
    assert post_body(replica, path, b"{}", "json").json() == {}
    text = replica.request("POST", path, content=b"1", headers={"content-type": "text/plain"})
    assert refused(text, 415, code_pb2.INVALID_ARGUMENT, "application/x-protobuf")
    zstd = post_body(replica, path, b"1", "protobuf", **{"content-encoding": "zstd"})
    assert refused(zstd, 415, code_pb2.INVALID_ARGUMENT, "gzip")
    assert refused(replica.ask(path), 405, code_pb2.UNIMPLEMENTED, "GET")


@either_form
def test_logs_get_a_hint_and_no_retry(replica, caplog, form):
    response = post_body(replica, "/v1/logs", b"{}", form)
    assert refused(response, 404, code_pb2.UNIMPLEMENTED, "OTEL_LOGS_EXPORTER=none")
    assert "OTEL_LOGS_EXPORTER=none" in caplog.text


@pytest.mark.parametrize("path", ["/", "/v1/traces/v1/traces"])
def test_an_exporter_with_the_wrong_path_gets_a_hint(replica, path):
    response = post_body(replica, path, b"", "protobuf")
    assert response.status_code in (404, 405) and "OTLP goes to /v1/traces" in status(response).message


@either_form
def test_other_kinds_are_counted_and_not_reported_to_the_sender(replica, caplog, form):
    two = {"data_points": [{"time_unix_nano": 1}] * 2}
    others = [{"name": "a", "sum": two}, {"name": "b", "gauge": two}, {"name": "c", "summary": two}, {}]
    send(replica, metrics(*others, metric(explicit([1]))), form)
    ignored = own_counters(replica, "ogive_otlp_ignored_points")
    assert ignored == {f'{{kind="{kind}"}}': 2 for kind in ("sum", "gauge", "summary")}
    assert replica.count('{__name__=~".+"}') == 1 and not caplog.text
