"""An app under OpenTelemetry's instrumentation, whose exporters are set up by the environment alone."""

import asyncio

from fastapi import FastAPI, Response
from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

app = FastAPI()


@app.get("/orders/{number}")
async def order(number: int):
    await asyncio.sleep(0.05 if number == 0 else 0)
    return Response(status_code=500 if number == 1 else 200)


tracers = TracerProvider()
tracers.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
meters = MeterProvider([PeriodicExportingMetricReader(OTLPMetricExporter())])
FastAPIInstrumentor.instrument_app(app, tracer_provider=tracers, meter_provider=meters)
