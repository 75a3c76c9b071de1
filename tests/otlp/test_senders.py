"""OpenTelemetry's own SDK and instrumentation, and a relay, against a real server."""

import contextlib
import os
import re
import socket
import sys
from importlib import resources

import httpx
import numpy as np
import pytest
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

from tests.otlp.messages import SPANS, totals
from tests.support import truth
from tests.support.processes import ROOT, Process, clean_env, free_port, wait_until

PAGE = (ROOT / "docs" / "opentelemetry.md").read_text()
AGGREGATION = "OTEL_EXPORTER_OTLP_METRICS_DEFAULT_HISTOGRAM_AGGREGATION"
TEMPORALITY = "OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE"
# The variables that the docs tell users to set.
DOCUMENTED = dict(re.findall(r"^export (OTEL_\w+)=(\S+)", PAGE, re.M))


@pytest.fixture(autouse=True)
def no_outside_settings(monkeypatch):
    for name in [name for name in os.environ if name.startswith(("OTEL_", "ROTEL_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")


class Listener(Process):
    def __init__(self, folder, command, port, env):
        self.port, self.url = port, f"http://127.0.0.1:{port}"
        super().__init__(command, folder, clean_env(**env))

    def ready(self):
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
            return True


def record(url, service, rounds, **options):
    """Export each round of values as histogram points and as spans, then an idle round."""
    resource = Resource({"service.name": service})
    exporter = OTLPMetricExporter(f"{url}/v1/metrics", **options)
    meters = MeterProvider([PeriodicExportingMetricReader(exporter, 3_600_000)], resource)
    tracers = TracerProvider(resource=resource)
    tracers.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(f"{url}/v1/traces", **options)))
    meter, tracer = meters.get_meter("test"), tracers.get_tracer("test")
    histogram, counter = meter.create_histogram("sdk.took", "ms"), meter.create_counter("sdk.calls")
    for values in rounds:
        for value in values.tolist():
            histogram.record(value, {"route": "/pay"})
        for value in values[:20].tolist():
            span = tracer.start_span("pay")
            span.end(span.start_time + round(value * 1e6))
        counter.add(len(values))
        assert meters.force_flush() and tracers.force_flush()
    meters.shutdown()
    tracers.shutdown()


def growing_rounds():
    """Each has a wider range, so that the SDK lowers the scale of an exponential histogram."""
    rng = np.random.default_rng(8)
    return np.array([rng.lognormal(4, sigma, 1000) for sigma in (0.05, 0.4, 1)])


def check_totals(server, service, rounds):
    selector = f'{{service.name="{service}"}}'
    expected = (rounds.size, pytest.approx(rounds.sum(), rel=1e-12), rounds.min(), rounds.max())
    assert totals(server, "sdk.took" + selector) == expected
    spans = rounds[:, :20]
    assert totals(server, SPANS + selector) == pytest.approx((60, spans.sum(), spans.min(), spans.max()))


@pytest.mark.parametrize("temporality", ["cumulative", "delta"])
@pytest.mark.parametrize("buckets", ["default", "exponential"])
def test_the_python_sdk(server, monkeypatch, caplog, buckets, temporality):
    if buckets == "exponential":
        monkeypatch.setenv(AGGREGATION, DOCUMENTED[AGGREGATION])
    if temporality == "delta":
        monkeypatch.setenv(TEMPORALITY, "delta")
    service, rounds = f"sdk-{buckets}-{temporality}", growing_rounds()
    record(server.url, service, rounds, **{"compression": Compression.Gzip} if temporality == "delta" else {})
    check_totals(server, service, rounds)
    assert not caplog.text
    (result,) = server.get("/v1/quantile", match=f'sdk.took{{service.name="{service}"}}')["results"]
    # 160 buckets hold this range at scale 3 or finer. The default bounds are up to 2.5 times apart.
    width = 2 ** (1 / 8) if buckets == "exponential" else 2.5
    for q, estimate in result["quantiles"].items():
        assert 1 / width < estimate / truth.quantile(rounds, float(q)) < width


def test_through_a_relay(server, run):
    agent = resources.files(pytest.importorskip("rotel")) / "rotel-agent"
    port, rounds = free_port(), growing_rounds()
    flags = {
        "--otlp-http-endpoint": f"127.0.0.1:{port}",
        "--otlp-grpc-endpoint": f"127.0.0.1:{free_port()}",
        "--exporter": "otlp",
        "--otlp-exporter-endpoint": server.url,
        "--otlp-exporter-protocol": "http",
        "--otlp-exporter-compression": "gzip",
    }
    relay = run(Listener, [agent, "start", *(word for pair in flags.items() for word in pair)], port, {})
    record(relay.url, "relayed", rounds)
    wait_until(lambda: server.count('{service.name="relayed"}') >= rounds.size + 60)
    relay.stop()
    check_totals(server, "relayed", rounds)
    assert "ERROR" not in relay.log


@pytest.mark.parametrize(
    ("conventions", "histogram", "status"),
    [
        ("", "http.server.duration", "http.status_code"),
        ("http", "http.server.request.duration", "http.response.status_code"),
    ],
    ids=["default", "stable"],
)
def test_an_instrumented_fastapi_app(server, run, conventions, histogram, status):
    port, service = free_port(), f"app-{conventions}"
    command = [sys.executable, "-m", "uvicorn", "tests.otlp.shop:app", "--port", port]
    env = DOCUMENTED | {
        "OTEL_EXPORTER_OTLP_ENDPOINT": server.url,
        "OTEL_SERVICE_NAME": service,
        "OTEL_SEMCONV_STABILITY_OPT_IN": conventions,
        "OTEL_EXPERIMENTAL_RESOURCE_DETECTORS": "otel",
        "OTEL_METRIC_EXPORT_INTERVAL": "200",
        "OTEL_BSP_SCHEDULE_DELAY": "200",
    }
    app = run(Listener, command, port, env)
    with httpx.Client(base_url=app.url, trust_env=False) as client:
        for number in range(30):
            client.get(f"/orders/{number}")
    spans = (
        f'{SPANS}{{service.name="{service}",span.kind="SPAN_KIND_SERVER",http.route="/orders/{{number}}"}}'
    )
    for match in (spans, f'{histogram}{{service.name="{service}"}}'):
        wait_until(lambda match=match: server.count(match) >= 30)
        results = server.get("/v1/quantile", match=match, by=status)["results"]
        assert {result["labels"][status]: result["count"] for result in results} == {"200": 29, "500": 1}
    assert totals(server, spans)[3] >= 49
    app.stop()
    assert "Failed to export" not in app.log
