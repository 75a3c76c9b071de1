import json

import numpy as np
import pytest
from google.protobuf import json_format

from tests.otlp.messages import (
    FORMS,
    SPANS,
    nanoseconds,
    own_counters,
    partial_success,
    post,
    send,
    span,
    totals,
    traces,
)
from tests.support import truth
from tests.support.rig import START

either_form = pytest.mark.parametrize("form", FORMS)
ALWAYS = {"service.name": "shop", "span.name": "GET /"}


def series(replica):
    return [found["labels"] for found in replica.get("/v1/series", match=SPANS)["series"]]


@either_form
@pytest.mark.parametrize("compress", [False, True])
def test_each_span_is_an_exact_sample_at_its_end(replica, form, compress):
    durations = np.random.default_rng(1).lognormal(3, 1, 80).round(6).tolist()
    spans = [span(duration, end=-5) for duration in durations]
    send(replica, traces(*spans, span(90_000, end=-125)), form, compress=compress)
    (recent,) = replica.get(match=SPANS, from_=START - 60, q=[0.5, 0.99])["results"]
    assert recent["quantiles"] == {str(q): truth.quantile(durations, q) for q in (0.5, 0.99)}
    assert totals(replica, SPANS, from_=START - 180, to=START - 120) == (1, 90_000, 90_000, 90_000)


@either_form
def test_default_labels(replica, form):
    kept = {"http.route": "/pay/{id}", "http.request.method": "GET", "http.response.status_code": 500}
    one = span(1, attributes=kept | {"url.path": "/pay/7"}, status={"code": 2})
    send(replica, traces(one, resource={"deployment.environment.name": "prod", "host.name": "a"}), form)
    own = {"span.kind": "SPAN_KIND_SERVER", "status.code": "STATUS_CODE_ERROR"}
    more = {"http.response.status_code": "500", "deployment.environment.name": "prod"}
    assert series(replica) == [ALWAYS | own | kept | more]


@either_form
def test_more_labels_of_every_type(rig, form):
    given = {
        "no": False,
        "zero": 0,
        "real": 0.5,
        "whole": 200.0,
        "list": ["a", 1],
        "map": {"b": 1, "a": True},
    }
    given |= {"bytes": b"\xff\0", "empty": "", "span.name": "other"}
    replica = rig.replica(span_labels=", ".join(given), resource_labels="host.name")
    send(replica, traces(span(1, attributes=given, kind=0), resource={"host.name": "a"}), form)
    texts = {"no": "false", "zero": "0", "real": "0.5", "whole": "200", "list": '["a",1]', "bytes": "/wA="}
    own = {"span.kind": "SPAN_KIND_UNSPECIFIED", "status.code": "STATUS_CODE_UNSET"}
    assert series(replica) == [ALWAYS | own | texts | {"map": '{"a":true,"b":1}', "host.name": "a"}]


@pytest.mark.parametrize(
    ("state", "weight"),
    [
        ("ot=th:0", 1),
        ("ot=th:8", 2),
        ("a=b, ot=rv:6e6d1a75832a2f;th:c;x:y,c=d", 4),
        ("ot=th:e6666666666666", 10),
        ("ot=th:ff", 256),
        ("ot=rv:6e6d1a75832a2f", 1),
        ("ot=th:xyz", 1),
        ("ot=th:800000000000000", 1),
        ("not=th:8", 1),
        ("ot=path:8,other=th:8", 1),
    ],
)
def test_a_sampled_span_stands_for_those_not_sent(replica, state, weight):
    send(replica, traces(span(3, trace_state=state)))
    assert totals(replica, SPANS) == pytest.approx((weight, 3 * weight, 3, 3))


@either_form
@pytest.mark.parametrize(
    ("bad", "reason", "words"),
    [
        (span(-2), "invalid_input", "ends 2 ms before it starts"),
        (span(1, start_time_unix_nano=0), "invalid_input", "a start time"),
        (span(1, end=3600), "max_future", "--max-future"),
        (span(1, name="x" * 3000), "max_label_value_bytes", "span.name"),
        (span(1, trace_state="ot=th:ffffffffffffff"), "max_weight", "--max-weight"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_span_is_a_partial_success(replica, caplog, form, bad, reason, words):
    rejected, message = partial_success(post(replica, traces(bad, span(7), bad), form))
    assert rejected == 2 and words in message and words in caplog.text
    assert totals(replica, SPANS) == (1, 7, 7, 7)
    assert own_counters(replica, "ogive_otlp_rejected") == {f'{{signal="traces",reason="{reason}"}}': 2}


def test_the_liberties_of_json(replica):
    """Numbers for strings, nulls and unknown fields, and what protobuf's own printer writes."""
    one = {"name": "GET /", "kind": 2, "traceId": "AB" * 16, "status": None, "future": [{}]}
    one |= {"startTimeUnixNano": nanoseconds(0) - 4_000_001, "endTimeUnixNano": str(nanoseconds(0))}
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "shop"}}]}
    bodies = [
        json.dumps({"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": [one]}]}]}),
        json_format.MessageToJson(traces(span(4.000001))),
        json_format.MessageToJson(traces(span(4.000001)), preserving_proto_field_name=True),
    ]
    for body in bodies:
        headers = {"content-type": "Application/JSON; charset=utf-8"}
        assert replica.request("POST", "/v1/traces", content=body, headers=headers).json() == {}
    assert len(series(replica)) == 1
    assert totals(replica, SPANS) == (3, pytest.approx(12.000003), 4.000001, 4.000001)


def test_a_large_request(replica):
    request = traces(*(span(number, f"job {number % 7}") for number in range(10_000)))
    assert request.ByteSize() > 1 << 19  # and so is read on a thread
    send(replica, request)
    assert totals(replica, SPANS) == (10_000, sum(range(10_000)), 0, 9999)
