"""The StatsD listener: datagrams in, batches out."""

import asyncio
import contextlib
import socket
from collections import Counter
from collections.abc import Callable, Iterator

from app.errors import OgiveError
from app.formats.batch import Batch
from app.formats.statsd import StatsdParser, Target
from app.ingest.cardinality import TooManySeries
from app.series.identity import name_of
from app.series.limits import Limits
from app.telemetry import Telemetry

_LARGEST_DATAGRAM = 65_536
_RECEIVE_BUFFER = 8 << 20  # asked for; the kernel grants up to net.core.rmem_max
# One wake-up reads this much at most, a few milliseconds of work, and then lets HTTP have its turn.
_WAKE_BYTES = 256 << 10
_DATAGRAM_COST = 128  # what a read costs, in bytes of parsing
# Lines gather for this long, so that a busy series reaches the head as one array.
_GATHER_SECONDS = 0.02


class StatsdListener:
    """Reads a bound, non-blocking UDP socket on the running event loop.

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
        receive = self._socket.recv
        datagrams = []
        with contextlib.suppress(OSError):  # most often: the queue is empty
            while budget > 0:
                datagram = receive(_LARGEST_DATAGRAM)
                datagrams.append(datagram)
                budget -= len(datagram) + _DATAGRAM_COST
        self._parser.feed(b"\n".join(datagrams))

    def _flush(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        parser = self._parser
        gathered, surplus, dropped = parser.values, parser.surplus, parser.dropped
        parser.values, parser.surplus, parser.dropped = {}, Counter(), Counter()
        for target, reason in self._refused(gathered):
            dropped[reason] += len(gathered[target]) - surplus[target]
        for reason, lines in dropped.items():
            self._telemetry.statsd_drop(reason, lines)

    def _refused(self, gathered: dict[Target, list[float]]) -> Iterator[tuple[Target, str]]:
        """Hand over all that fits, and yield the rest with the reason."""
        error = self._offer(gathered) if gathered else None
        if error is None:
            return
        if not isinstance(error, TooManySeries):
            yield from ((target, error.code) for target in gathered)
            return
        new = set(error.keys)
        yield from self._refused(
            {target: values for target, values in gathered.items() if target[0] not in new}
        )
        # A refusal is costly, and a label that explodes brings thousands: ask once for each full name.
        full: dict[bytes | None, str] = {}
        admitted = set()
        for target, values in gathered.items():
            if (key := target[0]) not in new:
                continue
            if key not in admitted and (reason := full.get(None) or full.get(name_of(key))):
                yield target, reason
            elif error := self._offer({target: values}):
                full[name_of(key) if error.code == "max_series_per_name" else None] = error.code
                yield target, error.code
            else:
                admitted.add(key)

    def _offer(self, gathered: dict[Target, list[float]]) -> OgiveError | None:
        batch = Batch(self._limits, self._clock())
        # The parser has made the batch's checks already.
        for (key, weight, timestamp), values in gathered.items():
            if len(values) == 1:
                batch.rows.append((key, values[0], weight, timestamp))
            else:
                batch.rows.append((key, values, weight and [weight] * len(values), timestamp))
            batch.accepted += len(values)
        try:
            self._accept(batch)
        except OgiveError as error:
            return error
        return None
