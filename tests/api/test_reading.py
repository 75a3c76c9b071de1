import numpy as np
import pytest

from tests.support.rig import START, refused
from tests.support.truth import quantile, rank_error


@pytest.fixture(params=["head", "parts", "folded"])
def fleet(replica, request):
    """The same answers must come from wherever the samples are."""
    for route, host, values in (("/pay", "a", [12.5, 40, 7.1]), ("/pay", "b", [100]), ("/cart", "a", [1, 2])):
        replica.write("http.latency_ms", values, labels={"route": route, "host": host})
    replica.write("db", [5], labels={"host": "a"})
    {"head": list, "parts": replica.flush, "folded": replica.settle}[request.param]()
    return replica


def groups(answer):
    return [(result["labels"], result["series"], result["count"]) for result in answer["results"]]


def test_the_shape_of_an_answer(fleet):
    assert fleet.get(match='http.latency_ms{route="/pay",host="a"}', by="route", q=["0.50", "0.99"]) == {
        "from": None,
        "to": None,
        "partial": False,
        "results": [
            {
                "labels": {"route": "/pay"},
                "series": 1,
                "count": 3,
                "sum": pytest.approx(59.6),
                "mean": pytest.approx(59.6 / 3),
                "min": 7.1,
                "max": 40,
                "quantiles": {"0.50": 12.5, "0.99": 40},
            }
        ],
    }
    assert list(fleet.get(match="db")["results"][0]["quantiles"]) == ["0.5", "0.9", "0.95", "0.99", "0.999"]


def test_selection_and_grouping(fleet):
    assert groups(fleet.get(match="http.latency_ms")) == [({}, 3, 6)]
    assert groups(fleet.get(match=["http.latency_ms", '{host="a"}'])) == [({}, 4, 7)]
    assert groups(fleet.get(match='{host=~"a|c",route!="/cart"}')) == [({}, 2, 4)]
    assert groups(fleet.get(match='{host="a"}', by="route")) == [
        ({}, 1, 1),
        ({"route": "/cart"}, 1, 2),
        ({"route": "/pay"}, 1, 3),
    ]
    assert groups(fleet.get(match='{host="a"}', without="host,route")) == [
        ({"__name__": "db"}, 1, 1),
        ({"__name__": "http.latency_ms"}, 2, 5),
    ]
    assert fleet.get(match="nothing")["results"] == []


def test_ranking(fleet):
    answer = fleet.get(match="http.latency_ms", by="route,host", q="0.99", sort="0.99", limit=2, x=40)
    assert [(r["quantiles"]["0.99"], r["cdf"]["40"]) for r in answer["results"]] == [(100, 0), (40, 1)]
    assert answer["total"] == 3


def test_other_statistics(fleet):
    def first(path, **params):
        return fleet.get(path, match="http.latency_ms", **params)["results"][0]

    assert first("/v1/cdf", x=[0, 2, "1e2"])["cdf"] == {"0": 0, "2": pytest.approx(2 / 6), "1e2": 1}
    assert first("/v1/cdf", x=2, ties="mid")["cdf"] == {"2": pytest.approx(1.5 / 6)}
    assert first("/v1/trimmed-mean", low=0, high=0.5)["trimmed_mean"] == pytest.approx(10.1 / 3)
    counts, edges = np.histogram([12.5, 40, 7.1, 100, 1, 2], 9)
    histogram = first("/v1/histogram", bins=9)
    assert (histogram["counts"], histogram["edges"]) == (counts.tolist(), edges.tolist())
    histogram = first("/v1/histogram", bins=2, scale="log", low=2, high=50)
    assert [histogram[key] for key in ("below", "counts", "above")] == [1, [2, 2], 1]
    assert histogram["edges"] == pytest.approx([2, 10, 50])


def test_listings(fleet):
    pages, after = [], {}
    while after is not None:
        page = fleet.get("/v1/series", limit=3, **after)
        pages.append([(series["name"], *series["labels"].values()) for series in page["series"]])
        after = page["next"] and {"after": page["next"]}
    name = "http.latency_ms"
    assert pages == [[("db", "a"), (name, "a", "/cart"), (name, "a", "/pay")], [(name, "b", "/pay")]]
    assert fleet.get("/v1/labels")["labels"] == ["__name__", "host", "route"]
    assert fleet.get("/v1/labels", match="db")["labels"] == ["__name__", "host"]
    assert fleet.get("/v1/labels/__name__/values")["values"] == ["db", name]
    assert fleet.get("/v1/labels/route/values", contains="PA")["values"] == ["/pay"]
    assert fleet.get("/v1/labels/route/values", match='{host="b"}')["values"] == ["/pay"]
    assert fleet.get("/v1/labels/host/values", limit=1) == {
        "values": ["a"],
        "total": 2,
        "next": "a",
        "partial": False,
    }
    assert fleet.get("/v1/labels/host/values", after="a")["values"] == ["b"]


def test_a_fleet_wider_than_any_page_or_merge(rig):
    replica, values = rig.replica(shards=2), np.random.default_rng(1).lognormal(3, 1, (9000, 5))
    for rows in np.array_split(np.arange(len(values)), 3):
        replica.post([{"name": "m", "labels": {"id": str(n)}, "values": values[n].tolist()} for n in rows])
        replica.flush()
        rig.now += 1
    replica.write("other", [1])
    replica.flush()
    for match in ("m", '{id!=""}'):
        [result] = replica.get(match=match)["results"]
        assert (result["series"], result["count"]) == (9000, values.size)
    for q, estimate in result["quantiles"].items():
        assert rank_error(np.sort(values.ravel()), float(q), estimate) < 0.002
    assert replica.get("/v1/labels/id/values", limit=10_000)["values"] == sorted(map(str, range(9000)))
    assert replica.get(match='m{id="77"}', q=0.5)["results"][0]["quantiles"]["0.5"] == quantile(
        values[77], 0.5
    )


def test_reading_one_series_does_not_read_its_siblings(rig, replica):
    replica.post([{"name": "m", "labels": {"id": str(n), "zone": "z"}, "value": n} for n in range(3000)])
    replica.settle()
    before = rig.redis.info("stats")
    assert replica.count('m{zone="z",id="5"}') == 1
    after = rig.redis.info("stats")
    assert after["total_commands_processed"] - before["total_commands_processed"] < 200


@pytest.mark.parametrize(
    ("path", "params", "words"),
    [
        ("quantile", {"q": "99"}, ["q:", "0.99"]),
        ("quantile", {"q": "p99.9"}, ["0.999"]),
        ("quantile", {"q": "nan"}, ["q:", "'nan'"]),
        ("quantile", {"windw": "5m"}, ["did you mean window"]),
        ("quantile", {"window": "5m", "from_": START}, ["both"]),
        ("quantile", {"from_": START, "to": START}, ["before"]),
        ("quantile", {"step": "1m"}, ["step", "window"]),
        ("quantile", {"by": "a", "without": "b"}, ["both"]),
        ("quantile", {"match": []}, ["match", "required"]),
        ("cdf", {}, ["x", "required"]),
        ("trimmed-mean", {"low": 0.9, "high": 0.1}, ["less than"]),
        ("histogram", {"bins": 0}, ["bins", "1 to 1000"]),
        ("digest", {"by": "host"}, ["unknown parameter 'by'"]),
        ("series", {"after": "?"}, ["after"]),
    ],
)
def test_bad_parameters(replica, path, params, words):
    assert refused(replica.ask(f"/v1/{path}", **{"match": "m"} | params), 400, "invalid_parameter", *words)


def test_unknown_routes_use_the_envelope(replica):
    assert refused(replica.ask("/v2/nothing"), 404, "not_found", "/v2/nothing")
    assert refused(replica.ask("/v1/samples"), 405, "method_not_allowed")
