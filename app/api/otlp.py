"""The routes of OpenTelemetry's protocol."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute
from starlette.types import Scope

from app.api.body import Body, Uploads
from app.api.params import Params
from app.api.routing import ERRORS, Route
from app.errors import OgiveError, shown
from app.formats.batch import Batch
from app.formats.otlp import wire
from app.formats.otlp.attributes import LabelRules
from app.formats.otlp.metrics import decode_metrics
from app.formats.otlp.rejections import Rejections
from app.formats.otlp.spans import SpanDecoder
from app.ingest.cumulative import CumulativePoints
from app.service import Service
from app.store.streams import StreamShard

_PATHS = ("/v1/traces", "/v1/metrics", "/v1/logs")
# A larger body is read on a thread, so that other requests go on meanwhile. Either is some 10 ms of work.
_INLINE_BYTES = {"traces": 1 << 19, "metrics": 1 << 14}
# Cumulative points that wait for the store may take this share of --max-head-bytes, on top of the head.
_WAITING_SHARE = 4
_NO_LOGS = (
    "Ogive takes traces and metrics, but no logs: set OTEL_LOGS_EXPORTER=none, "
    "or send them elsewhere with OTEL_EXPORTER_OTLP_LOGS_ENDPOINT"
)

_Decoded = TypeVar("_Decoded")


def in_protocol(error: OgiveError, scope: Scope, response: Response) -> Response:
    """The response to a refused request, in OTLP's form if it came to these routes or from an exporter."""
    encoding = wire.encoding_of(dict(scope["headers"]).get(b"content-type", b""))
    if scope["path"] not in _PATHS:
        if encoding != wire.PROTOBUF or error.code not in ("not_found", "method_not_allowed"):
            return response
        message = f"OTLP goes to /v1/traces or /v1/metrics, not {shown(scope['path'])}"
        error = OgiveError(message, status=error.status)
    encoding = encoding or wire.JSON
    headers = {name: value for name, value in response.headers.items() if not name.startswith("content-")}
    return Response(wire.failure(error, encoding), error.status, headers, encoding)


class _Receiver:
    def __init__(self, uploads: Uploads) -> None:
        self._uploads = uploads
        self._rules = LabelRules(uploads.settings.span_labels, uploads.settings.resource_labels)
        self._spans = SpanDecoder(self._rules)
        self._cumulative: CumulativePoints | None = None
        self._thread_turn = asyncio.Lock()

    async def write_traces(self, service: Service, params: Params, request: Request) -> Response:
        """Send OpenTelemetry spans.

        OTLP over HTTP. Each span is a sample of `traces.span.metrics.duration`, in milliseconds.
        """
        with Body(self._uploads) as upload:
            batch, rejections = await self._decode(service, request, upload, "traces", self._spans.decode)
            await service.write(batch)
        return _success(service, request, "traces", rejections)

    async def write_metrics(self, service: Service, params: Params, request: Request) -> Response:
        """Send OpenTelemetry histograms.

        OTLP over HTTP. Counters, gauges and summaries are ignored.
        """
        cumulative, decode = self._cumulative_of(service), partial(decode_metrics, self._rules)
        with Body(self._uploads) as upload:
            batch, remainder = await self._decode(service, request, upload, "metrics", decode)
            # All that can refuse the request comes before anything is taken, so that a retry is safe.
            if remainder.cumulative:
                cumulative.check_room()
            await service.write(batch)
            await cumulative.add(remainder.cumulative)
        # These are no partial success, which the sender would log at every export.
        for kind, points in remainder.ignored.items():
            description = "OTLP points of kinds that have no percentiles."
            service.telemetry.count("ogive_otlp_ignored_points", description, points, kind=kind)
        return _success(service, request, "metrics", remainder.rejections)

    async def _decode(
        self,
        service: Service,
        request: Request,
        upload: Body,
        signal: wire.Signal,
        decode: Callable[[bytes, str, Batch], _Decoded],
    ) -> tuple[Batch, _Decoded]:
        encoding = _encoding(request)
        body = await upload.read(dict(request.scope["headers"]), request.receive)
        batch = service.new_batch()
        batch.overflow = True
        if len(body) <= _INLINE_BYTES[signal]:
            return batch, decode(body, encoding, batch)
        async with self._thread_turn:
            return batch, await asyncio.to_thread(decode, body, encoding, batch)

    def _cumulative_of(self, service: Service) -> CumulativePoints:
        if self._cumulative is None:
            store, settings = service.store, service.settings
            shards = [
                StreamShard(store.connection, settings.key_prefix, str(shard.tag)) for shard in store.shards
            ]
            self._cumulative = CumulativePoints(shards, service, settings.max_head_bytes // _WAITING_SHARE)
            service.before_close.append(self._cumulative.finish)
        return self._cumulative


async def refuse_logs(service: Service, params: Params, request: Request) -> Response:
    """OpenTelemetry logs are not taken.

    The answer is always a 404 that says how to turn the exporter off.
    """
    # Some SDKs log only the status of a refusal, so the operator is told too.
    service.telemetry.warn("otlp logs", f"a sender posts OTLP logs. {_NO_LOGS}")
    raise OgiveError(_NO_LOGS, code="otlp_logs", status=404)


def _encoding(request: Request) -> str:
    given = dict(request.scope["headers"]).get(b"content-type", b"")
    if encoding := wire.encoding_of(given):
        return encoding
    message = f"Content-Type: expected {wire.PROTOBUF} or {wire.JSON}, got {shown(given)}"
    raise OgiveError(message, code="unsupported_media_type", status=415)


def _success(service: Service, request: Request, signal: wire.Signal, rejections: Rejections) -> Response:
    for reason, count in rejections.counts.items():
        description = "Spans and histogram points left out of accepted OTLP requests."
        service.telemetry.count("ogive_otlp_rejected", description, count, signal=signal, reason=reason)
    if count := rejections.counts.total():
        service.telemetry.warn(f"otlp {signal}", f"left {count} out of OTLP {signal}: {rejections.message}")
    encoding = _encoding(request)
    return Response(wire.success(signal, encoding, rejections), media_type=encoding)


def _content(message: str) -> dict[str, Any]:
    return {
        wire.PROTOBUF: {"schema": {"type": "string", "format": "binary", "description": message}},
        wire.JSON: {"schema": {"type": "object", "description": message}},
    }


class _OtlpRoute(Route):
    """Its errors are not in Ogive's envelope, and the OpenAPI document has to say so."""

    def add_to(self, app: FastAPI, service: Service) -> None:
        super().add_to(app, service)
        added = app.routes[-1]
        assert isinstance(added, APIRoute)
        for status, error in ERRORS.items():
            added.responses[status] = {"description": error["description"], "content": _content("Status")}
        added.response_fields = {}


def routes(uploads: Uploads) -> list[Route]:
    receiver = _Receiver(uploads)
    return [
        _OtlpRoute(
            "POST",
            path,
            handler,
            "Write",
            [],
            _content(f"Export{signal}ServiceResponse"),
            _content(f"Export{signal}ServiceRequest"),
        )
        for path, handler, signal in (
            ("/v1/traces", receiver.write_traces, "Trace"),
            ("/v1/metrics", receiver.write_metrics, "Metrics"),
            ("/v1/logs", refuse_logs, "Logs"),
        )
    ]
