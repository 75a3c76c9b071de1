"""The StatsD listener: datagrams in, batches out."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Callable

from app.errors import OgiveError, shown
from app.formats.batch import Batch
from app.formats.statsd import Problem, StatsdParser, Target
from app.series.identity import describe
from app.series.limits import Limits
from app.telemetry import Telemetry

# UDP stops at 64 KB, but a Unix socket carries as much as the sender's buffer holds.
_LARGEST_DATAGRAM = 1 << 20
_TOO_LARGE = Problem("malformed", "a datagram must be under 1 MB, and the rest of this one is lost")
_RECEIVE_BUFFER = 8 << 20  # asked for; the kernel grants up to net.core.rmem_max
# One wake-up reads this much at most, a few milliseconds of work, and then lets HTTP have its turn.
_WAKE_BYTES = 256 << 10
_DATAGRAM_COST = 128  # what a read costs, in bytes of parsing
# Lines gather for this long, so that a busy series reaches the head as one array.
_GATHER_SECONDS = 0.02


class StatsdListener:
    """Reads a bound, non-blocking datagram socket on the running event loop.

    `accept` takes a batch whole or raises an OgiveError.
    """

    def __init__(
        self,
        sock: socket.socket,
        limits: Limits,
        clock: Callable[[], float],
        accept: Callable[[Batch], object],
        telemetry: Telemetry,
    ) -> None:
        self._socket = sock
        self._limits = limits
        self._clock = clock
        self._accept = accept
        self._telemetry = telemetry
        self._parser = StatsdParser(limits, clock)
        self._buffer = memoryview(bytearray(_LARGEST_DATAGRAM))
        self._told_of_other_types = False
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        asyncio.get_running_loop().add_reader(self._socket.fileno(), self._on_readable)

    def close(self) -> None:
        """Take in what is queued, then close the socket."""
        if self._socket.fileno() < 0:
            return
        asyncio.get_running_loop().remove_reader(self._socket.fileno())
        # Bounded by what the queue can hold, as senders don't stop for us.
        self._read(self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) + _WAKE_BYTES)
        self._flush()
        self._socket.close()

    def _on_readable(self) -> None:
        self._read(_WAKE_BYTES)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_GATHER_SECONDS, self._flush)

    def _read(self, budget: int) -> None:
        receive, buffer = self._socket.recv_into, self._buffer
        datagrams = []
        with contextlib.suppress(OSError):  # most often: the queue is empty
            while budget > 0:
                size = receive(buffer)
                datagram = buffer[:size].tobytes()
                if size == _LARGEST_DATAGRAM:
                    # It was cut short, and its last line could be misread without its rate or tags.
                    datagram, _, cut = datagram.rpartition(b"\n")
                    self._parser.drop(cut, _TOO_LARGE)
                datagrams.append(datagram)
                budget -= size + _DATAGRAM_COST
        self._parser.feed(b"\n".join(datagrams))

    def _flush(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        parser = self._parser
        if parser.values:
            self._hand_over(parser.values, parser.surplus)
        for reason, lines in parser.dropped.items():
            self._telemetry.statsd_drop(reason, lines)
            self._log_example(*parser.examples[reason])
        parser.values, parser.surplus, parser.dropped, parser.examples = {}, 0, Counter(), {}

    def _hand_over(self, gathered: dict[Target, list[float]], surplus: int) -> None:
        batch = Batch(self._limits, self._clock())
        batch.overflow = True
        # The parser has made the batch's checks already.
        for (key, weight, timestamp, divisor), sent in gathered.items():
            values = sent if divisor == 1 else [value / divisor for value in sent]
            if len(values) == 1:
                batch.rows.append((key, values[0], weight, timestamp))
            else:
                batch.rows.append((key, values, weight and [weight] * len(values), timestamp))
            batch.accepted += len(values)
        try:
            self._accept(batch)
        except OgiveError as error:
            self._telemetry.statsd_drop(error.code, batch.accepted - surplus)
            message = (
                f"dropped StatsD lines ({error.code}), such as for {shown(describe(key))}: {error.message}"
            )
            self._telemetry.warn(f"statsd {error.code}", message)

    def _log_example(self, line: bytes, problem: Problem) -> None:
        # Most clients send counters and gauges all day long, so one mention of those is enough.
        if problem.reason == "unsupported_type":
            if self._told_of_other_types:
                return
            self._told_of_other_types = True
        message = f"dropped a StatsD line ({problem.reason}): {shown(line, 200)}: {problem.explanation}"
        self._telemetry.warn(f"statsd {problem.reason}", message)
