"""uvicorn's HTTP protocol, with the bounds it lacks: on the size of headers, and on slow senders."""

import asyncio
import time
from http import HTTPStatus

import msgspec
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from app.api.responses import envelope
from app.series.times import format_duration
from app.telemetry import Telemetry

_LARGEST_HEAD = 128 * 1024
_TLS_GOODBYE = 1.0


def guarded_protocol(timeout: float, telemetry: Telemetry) -> type[HttpToolsProtocol]:
    class GuardedProtocol(HttpToolsProtocol):
        _reading_since: float | None = None  # when the request that is now arriving began
        _in_head = True
        _head_bytes = 0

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
            was_in_head = self._in_head
            self._head_bytes += len(data)
            super().data_received(data)
            if not (was_in_head and self._in_head):
                self._head_bytes = 0
            elif self._head_bytes > _LARGEST_HEAD:
                self._refuse(
                    431, "headers_too_large", f"the request line and headers may have {_LARGEST_HEAD} bytes"
                )

        def on_headers_complete(self) -> None:
            self._in_head, self._head_bytes, self._reading_since = False, 0, time.monotonic()
            super().on_headers_complete()

        def on_message_complete(self) -> None:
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
