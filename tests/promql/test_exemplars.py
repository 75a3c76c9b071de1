"""/api/v1/query_exemplars."""

import pytest

from tests.support.rig import START

FAST, SLOW, OLD, OTHER = (digit * 32 for digit in "abcd")


@pytest.fixture(params=["in memory", "stored"])
def traced(request, replica):
    for trace, value, age, route in (
        (FAST, 0.03, 45, "/pay"),
        (SLOW, 2.2, 75, "/pay"),
        (OLD, 9, 900, "/pay"),
        (OTHER, 2.4, 20, "/cart"),
    ):
        replica.write(
            "wait.s", [0.01, value], labels={"http.route": route}, timestamp=START - age, trace_id=trace
        )
    if request.param == "stored":
        replica.settle()
    return replica


def exemplars(replica, expression, start=START - 300, end=START):
    return replica.get("/api/v1/query_exemplars", query=expression, start=start, end=end)["data"]


def traces(*arguments):
    return [
        [exemplar["labels"]["trace_id"] for exemplar in series["exemplars"]]
        for series in exemplars(*arguments)
    ]


def test_a_panel_gets_the_exemplars_of_its_buckets(traced):
    expression = 'histogram_quantile(0.99, sum by (le) (rate(wait_s_bucket{http_route="/pay"}[1m])))'
    assert exemplars(traced, expression) == [
        {
            "seriesLabels": {"__name__": "wait_s_bucket", "http_route": "/pay", "le": bound},
            "exemplars": [{"labels": {"trace_id": trace}, "value": value, "timestamp": START - age}],
        }
        for bound, trace, value, age in (("0.0315", FAST, "0.03", 45), ("2.5", SLOW, "2.2", 75))
    ]


def test_exemplars_are_in_range_in_time_order_and_given_once(traced):
    assert traces(traced, "rate(wait_s[1m])") == [[OTHER], [SLOW, FAST]]
    assert traces(traced, "wait_s_sum / wait_s_count") == [[OTHER], [SLOW, FAST]]
    assert traces(traced, "wait_s", START - 74, START - 45) == [[FAST]]
    assert traces(traced, 'wait_s_bucket{le="1"}') == [[FAST]]
    assert traces(traced, "wait_s", (START - 1800) * 1000, START * 1000) == [[OTHER], [OLD, SLOW, FAST]]
    assert traces(traced, "1 + nothing") == []
