"""uvicorn's HTTP protocol, with what it lacks: bounds on headers and slow senders, and answers to HTTP/2."""

import asyncio
import time
from http import HTTPStatus

import httptools
import msgspec
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.api.http2 import HINT, PREFACE, Http2Refusal
from app.api.responses import envelope
from app.series.times import format_duration
from app.telemetry import Telemetry

_LARGEST_HEAD = 128 * 1024
_TLS_GOODBYE = 1.0
# Closing a connection while a request is still arriving resets it, and the client may lose our reply.
_HTTP2_GOODBYE = 1.0


def guarded_protocol(timeout: float, telemetry: Telemetry) -> type[HttpToolsProtocol]:
    class GuardedProtocol(HttpToolsProtocol):
        _reading_since: float | None = None  # when the request that is now arriving began
        _in_head = True
        _head_bytes = 0
        _opening: bytes | None = b""  # the first bytes, for as long as they may be HTTP/2's preface
        _http2: Http2Refusal | None = None
        _plain_head = b""  # the head of a request for an upgrade, without that request

        def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
            super().connection_made(transport)
            self._reading_since = time.monotonic()
            # One timer a connection is far cheaper than one a request.
            self._watch = self.loop.call_later(timeout / 4, self._check_progress)

        def connection_lost(self, exc: Exception | None) -> None:
            self._watch.cancel()
            super().connection_lost(exc)

        def data_received(self, data: bytes) -> None:
            if self._reading_since is None:
                self._reading_since = time.monotonic()
            if self._opening is not None:
                data = self._check_opening(self._opening + data)
            if self._http2:
                self._refuse_http2(self._http2, data)
                return
            was_in_head = self._in_head
            self._head_bytes += len(data)
            self._parse(data)
            if not (was_in_head and self._in_head):
                self._head_bytes = 0
            elif self._head_bytes > _LARGEST_HEAD:
                self._refuse(
                    431, "headers_too_large", f"the request line and headers may have {_LARGEST_HEAD} bytes"
                )

        def _check_opening(self, data: bytes) -> bytes:
            """Tell HTTP/2 from HTTP/1.1, and return the bytes that are left for either to read."""
            if len(data) < len(PREFACE) and PREFACE.startswith(data):
                self._opening = data
                return b""
            self._opening = None
            if not data.startswith(PREFACE):
                return data
            telemetry.refused["write", "http2_unsupported"] += 1
            telemetry.warn("http2", f"refused HTTP/2 from {self.client[0] if self.client else '?'}. {HINT}")
            self._http2 = Http2Refusal()
            self.transport.write(self._http2.greeting())
            return data[len(PREFACE) :]

        def _refuse_http2(self, refusal: Http2Refusal, data: bytes) -> None:
            if reply := refusal.reply_to(data):
                self.transport.write(reply)
                if refusal.finished:
                    self.loop.call_later(_HTTP2_GOODBYE, self.transport.close)

        def _parse(self, data: bytes) -> None:
            """In place of uvicorn's `data_received`, which drops the body of a request for an upgrade.

            A server may ignore `Upgrade`, but the parser stops at it for good. So a new parser gets
            the same request without that header.
            """
            self._unset_keepalive_if_required()
            while data:
                try:
                    self.parser.feed_data(data)
                    return
                except httptools.HttpParserError as error:
                    self.send_400_response(str(error))
                    return
                except httptools.HttpParserUpgrade as upgrade:
                    data, self._plain_head = self._plain_head + data[upgrade.args[0] :], b""
                    self.parser = httptools.HttpRequestParser(self)
                    self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn does

        def on_headers_complete(self) -> None:
            if self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers):
                version = self.parser.get_http_version().encode()
                lines = [b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, version)]
                lines += [b"%s: %s" % field for field in self.headers if field[0] != b"upgrade"]
                self._plain_head = b"\r\n".join(lines) + b"\r\n\r\n"
                return
            self._in_head, self._head_bytes, self._reading_since = False, 0, time.monotonic()
            super().on_headers_complete()

        def on_message_complete(self) -> None:
            if not self._plain_head:
                self._in_head, self._reading_since = True, None
                super().on_message_complete()

        def shutdown(self) -> None:
            # Closing TLS waits for the peer's goodbye, which an idle client never sends.
            idle = self.cycle is None or self.cycle.response_complete
            if self.scheme == "https" and idle and not self.transport.get_write_buffer_size():
                self.loop.call_later(_TLS_GOODBYE, self.transport.abort)
            super().shutdown()

        def send_400_response(self, msg: str) -> None:
            self._refuse(400, "bad_request", "the request is not valid HTTP, or its URL is longer than 64 KB")

        def _check_progress(self) -> None:
            self._watch = self.loop.call_later(timeout / 4, self._check_progress)
            late = self._reading_since is not None and time.monotonic() - self._reading_since > timeout
            # While a request is being handled, its body has a deadline of its own.
            if late and (self.cycle is None or self.cycle.response_complete):
                if self._in_head and self._head_bytes:
                    message = f"the headers took over {format_duration(timeout)} (limit: --upload-timeout)"
                    self._refuse(408, "upload_timeout", message)
                self.transport.close()

        def _refuse(self, status: int, code: str, message: str) -> None:
            if self.transport.is_closing():
                return
            telemetry.refused["read", code] += 1
            body = msgspec.json.encode(envelope(code, message))
            head = (
                f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\ncontent-type: application/json\r\n"
                f"content-length: {len(body)}\r\nconnection: close\r\n\r\n"
            )
            self.transport.write(head.encode() + body)
            self.transport.close()

    return GuardedProtocol
