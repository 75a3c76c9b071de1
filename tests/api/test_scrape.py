import asyncio
import math
import random

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families as parse_openmetrics
from prometheus_client.parser import text_string_to_metric_families as parse_text

from app.api.prometheus.exposition import OPENMETRICS, TEXT, negotiate
from tests.support.processes import Prometheus, wait_until

NAMES = [
    "a.b",
    "a-b",
    "a_b",
    "a_b_2",
    "x",
    "x_count",
    "x_sum",
    "x_created",
    "ogive_store_up",
    "up",
    "9",
    "é",
    "日本",
    'q"\n\\',
]
LABELS = [
    {},
    {"quantile": "mine"},
    {"exported_quantile": "mine"},
    {"a.b": "1", "a-b": "2"},
    {"a_b": "1"},
    {"é": "1", "ü": "2", "_": "3"},
    {"a.b": "1"},
    {"__address__": "x", "1st": "y", "le": "z"},
    {"text": 'quote " slash \\ newline \n return \r nul \0 brace } # EOF\n😀\u2028'},
]
HOSTILE = [
    *({"name": name, "value": 1} for name in NAMES),
    *({"name": "labelled", "labels": labels, "value": 1} for labels in LABELS),
    {"name": "negative", "value": -5},
    {"name": "negative", "labels": {"a": "b"}, "value": 5},
    {"name": "fraction", "value": 1, "weight": 0.5},
    {"name": "overflow", "values": [1.7e308, 1.7e308]},
    {"name": "old", "value": 1, "timestamp": 1000},
]


def scrape(replica, form=TEXT, **params):
    """Sample values by name and sorted labels; the parser and this check both refuse duplicates."""
    response = replica.request("GET", "/metrics", params=params, headers={"accept": form})
    assert response.headers["content-type"] == form
    families = (parse_openmetrics if form == OPENMETRICS else parse_text)(response.text)
    samples = [((s.name, *sorted(s.labels.items())), s.value) for family in families for s in family.samples]
    assert len(dict(samples)) == len(samples)
    return dict(samples)


def test_quantiles_slide_while_sum_and_count_accumulate(rig, replica):
    replica.write("http.ms", [1000] * 3, labels={"host": "a"})
    replica.settle()
    rig.now += 320
    replica.write("http.ms", [1, 2, 3], labels={"host": "a"})
    samples, host = scrape(replica), ("host", "a")
    assert samples["http_ms", host, ("quantile", "0.99")] == 3
    assert (samples["http_ms_count", host], samples["http_ms_sum", host]) == (6, 3006)
    assert samples["ogive_samples_accepted_total",] == 6
    assert scrape(replica, window="10m", q=["0.6", ".60"])["http_ms", host, ("quantile", "0.6")] == 1000
    rig.now += 320
    assert math.isnan(scrape(replica)["http_ms", host, ("quantile", "0.5")])


@pytest.mark.parametrize("form", [TEXT, OPENMETRICS])
def test_no_write_breaks_a_scrape(replica, form):
    assert replica.post(HOSTILE).status_code == 200
    samples = scrape(replica, form, include="series")
    assert len(samples) == 7 * len(HOSTILE) + 1
    assert samples["negative_sum",] == -5
    assert samples["labelled_count", *LABELS[-1].items()] == 1
    assert scrape(replica, form)["ogive_store_up",] == 1


def test_real_prometheus_takes_every_awkward_series(run, serve, program):
    program("prometheus")
    server = serve()
    server.http.post("/v1/samples", json=HOSTILE).raise_for_status()
    job = f"{{job_name: o, scrape_interval: 2s, static_configs: [{{targets: ['127.0.0.1:{server.port}']}}]}}"
    prometheus = run(Prometheus, f"scrape_configs: [{job}]")
    [median] = wait_until(lambda: prometheus.query('negative{quantile="0.5",a=""}'), 60)
    assert median["value"][1] == "-5"
    # A later scrape may have timed out on a busy machine.
    assert len(wait_until(lambda: prometheus.query('{quantile="0.5"}'), 60)) == len(HOSTILE)
    [odd] = wait_until(lambda: prometheus.query('labelled_count{text!=""}'), 60)
    assert odd["metric"]["text"] == LABELS[-1]["text"]


def test_a_scraped_name_never_passes_to_another_series(rig, replica):
    replica.write("a.b", [1] * 5)
    assert scrape(replica)["a_b_count",] == 5
    other = rig.replica()
    other.write("a_b", [1])
    samples = scrape(other)
    assert (samples["a_b_count",], samples["a_b_2_count",]) == (5, 1)


def test_merged_counts_keep_their_idle_members(rig):
    replica = rig.replica(idle_timeout="1m")
    replica.write("m", [1, 2], labels={"route": "/pay", "host": "a"})
    replica.write("m", [9], labels={"route": "/idle", "host": "a"})
    replica.flush()
    rig.now += 100
    replica.write("m", [3], labels={"route": "/pay", "host": "b"})
    route = ("route", "/pay")
    assert scrape(replica, match="m", by="route", q="0.5") == {
        ("m", ("quantile", "0.5"), route): 2,
        ("m_sum", route): 6,
        ("m_count", route): 3,
        ("ogive_scrape_partial",): 0,
    }
    assert [key for key in scrape(replica) if key[0] == "m_count"] == [("m_count", ("host", "b"), route)]


def test_a_count_never_falls_between_replicas_or_in_an_outage(rig, proxy):
    first, second = rig.replica(proxy.url), rig.replica()
    first.write("m", [1, 2])
    assert scrape(first)["m_count",] == scrape(second)["m_count",] == 2
    proxy.set_down(True)
    first.write("m", [3])
    samples = scrape(first)
    assert ("m_count",) not in samples
    assert samples["ogive_scrape_partial",] == 1
    assert samples["ogive_store_errors_total", ("operation", "write")] == 1
    proxy.set_down(False)
    assert scrape(first)["m_count",] == 3


def test_negotiation():
    prometheus = "application/openmetrics-text;version=1.0.0;q=0.5,text/plain;version=0.0.4;q=0.2,*/*;q=0.1"
    assert negotiate(prometheus) == OPENMETRICS
    for accept in (
        "",
        "*/*",
        "application/openmetrics-text;q=0",
        "application/openmetrics-text;q=0.1,text/plain",
    ):
        assert negotiate(accept) == TEXT


def test_head_gives_the_headers_of_get(server):
    for path in ("/metrics", "/v1/series"):
        head = server.http.head(path)
        assert (head.status_code, head.content) == (200, b"")
        assert head.headers["content-type"] == server.http.get(path).headers["content-type"]


def test_openmetrics_names_its_escaping(replica):
    accept = {"accept": "application/openmetrics-text;version=1.0.0;escaping=allow-utf-8"}
    assert (
        "; escaping=underscores" in replica.request("GET", "/metrics", headers=accept).headers["content-type"]
    )


def test_gzip_is_used_only_if_accepted(replica):
    replica.post([{"name": "m", "labels": {"n": f"{n:0500}"}, "value": 1} for n in range(30)])
    accepted = ["gzip", "br, GZIP; q=0.5", "*", "x-gzip"]
    for offer in (*accepted, "", "identity", "gzip;q=0", "gzip; q=0.000, *", "*;q=0", "notgzip"):
        response = replica.request("GET", "/metrics", headers={"accept-encoding": offer})
        assert ("content-encoding" in response.headers) == (offer in accepted), offer


def test_a_scrape_answers_within_the_scrapers_timeout(replica, monkeypatch):
    replica.write("m", [1])
    monkeypatch.setattr(replica.service, "flush_for_scrape", asyncio.Event().wait)
    monkeypatch.setattr(replica.service.engine, "scrape", lambda *_: asyncio.sleep(60))
    text = replica.request("GET", "/metrics", headers={"x-prometheus-scrape-timeout-seconds": "0.05"}).text
    assert "ogive_scrape_partial 1" in text and "m_count 1" not in text
    assert "ogive_samples_accepted_total 1" in text


@pytest.mark.parametrize("timeout", ["soon", "0", "nan"])
def test_a_scrapers_timeout_that_makes_no_sense_is_ignored(replica, timeout):
    replica.write("m", [1])
    text = replica.request("GET", "/metrics", headers={"x-prometheus-scrape-timeout-seconds": timeout}).text
    assert "ogive_scrape_partial 0" in text and "m_count 1" in text


def test_compaction_never_moves_the_last_digit_of_a_count_or_sum(rig):
    replica, rng = rig.keeper(), random.Random(2)
    for stage in [replica.flush, replica.settle, replica.settle, replica.compact_all] * 4:
        for _ in range(3):
            samples = [
                {
                    "name": "m",
                    "labels": {"n": n},
                    "value": rng.lognormvariate(0, 4),
                    "weight": 1 / rng.uniform(0.01, 1),
                }
                for n in range(20)
            ]
            replica.post(samples, params={"durable": "true"})

        def totals():
            found = scrape(replica, include="series") | scrape(replica, match="m")
            return {key: value for key, value in found.items() if key[0] != "m"}

        before = totals()
        stage()
        assert totals() == before and len(before) == 43
