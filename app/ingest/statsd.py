"""StatsD and DogStatsD over UDP: timers, histograms and distributions.

A line is `name:value[:value...]|type[|@rate][|#tag:value,...][|Tseconds]`.
"""

import asyncio
import contextlib
import re
import socket
from collections import Counter
from collections.abc import Callable, Iterator
from math import inf, isfinite
from typing import TypeAlias

from app.errors import LimitExceeded, OgiveError
from app.ingest.batch import Batch
from app.ingest.cardinality import TooManySeries
from app.series.identity import name_of, series_key
from app.series.limits import Limits
from app.series.times import parse_time

_TYPES = (b"ms", b"h", b"d")
_OTHER_TYPES = (b"c", b"g", b"s", b"m", b"kv")
# The original daemon's way to put several samples on a line: `name:1|ms:2|ms|@0.5`.
_CHAINED = re.compile(rb"[a-z]+(?:\|@[^|:]*)?:")

_LARGEST_DATAGRAM = 65_536
_RECEIVE_BUFFER = 8 << 20  # asked for; the kernel grants up to net.core.rmem_max
# One wake-up reads this much at most, a few milliseconds of work, and then lets HTTP have its turn.
_WAKE_BYTES = 256 << 10
_DATAGRAM_COST = 128  # what a read costs, in bytes of parsing
# Lines gather for this long, so that a busy series reaches the head as one array.
_GATHER_SECONDS = 0.02
_CACHE_BYTES = 32 << 20
_CACHE_ENTRY_BYTES = 300

# Series key, weight (None: 1), Unix seconds (None: now).
_Target: TypeAlias = tuple[bytes, float | None, float | None]


class _Dropped(Exception):
    """Its argument is the reason under which the line is counted."""


class StatsdParser:
    """Gathers the values of many datagrams by series. No input makes it raise."""

    def __init__(self, limits: Limits, clock: Callable[[], float]) -> None:
        self._limits = limits
        self._clock = clock
        # From a line without its values to where they go, or to the reason why they go nowhere.
        self._known: dict[tuple[bytes, bytes], _Target | str] = {}
        self._known_bytes = 0
        self.values: dict[_Target, list[float]] = {}
        # How many more values than lines a target has, to count a refusal in lines.
        self.surplus: Counter[_Target] = Counter()
        self.dropped: Counter[str] = Counter()

    def feed(self, data: bytes) -> None:
        known, gathered = self._known, self.values
        for line in data.split(b"\n"):
            head, _, tail = line.partition(b"|")
            name, _, text = head.partition(b":")
            target = known.get((name, tail))
            if target is None:
                if not tail:
                    if line.strip(b" \t\r\0"):
                        self.dropped["malformed"] += 1
                    continue
                if _CHAINED.match(tail):
                    self._feed_chain(name, text + b"|" + tail)
                    continue
                target = self._learn(name, tail)
            if isinstance(target, str):
                self.dropped[target] += 1
                continue
            try:
                value = float(text)
            except ValueError:
                self._feed_packed(target, text)
                continue
            if not -inf < value < inf or 95 in text:  # float() also takes 1_000
                self.dropped["invalid_value"] += 1
            elif (values := gathered.get(target)) is None:
                gathered[target] = [value]
            else:
                values.append(value)

    def _feed_packed(self, target: _Target, text: bytes) -> None:
        try:
            values = list(map(float, text.split(b":")))
        except ValueError:
            values = [inf]
        if b"_" in text or not all(map(isfinite, values)):
            self.dropped["invalid_value"] += 1
            return
        self.values.setdefault(target, []).extend(values)
        self.surplus[target] += len(values) - 1

    def _feed_chain(self, name: bytes, chain: bytes) -> None:
        """Each sample counts as a line of its own."""
        if b"|#" in chain or len(name) > self._limits.max_name_bytes:
            self.dropped["malformed"] += 1
            return
        for sample in chain.split(b":"):
            self.feed(name + b":" + sample)

    def _learn(self, name: bytes, tail: bytes) -> _Target | str:
        target: _Target | str
        try:
            target = self._target(name, tail)
        except _Dropped as dropped:
            target = dropped.args[0]
        except LimitExceeded as error:
            target = error.code
        except (OgiveError, UnicodeError):
            target = "invalid_name"
        # A line with a time is seldom seen again, and may be too early now but not later.
        if b"|T" not in tail:
            self._known_bytes += _CACHE_ENTRY_BYTES + 2 * (len(name) + len(tail))
            if self._known_bytes > _CACHE_BYTES:
                self._known.clear()
                self._known_bytes = 0
            self._known[name, tail] = target
        return target

    def _target(self, name: bytes, tail: bytes) -> _Target:
        kind, *fields = tail.rstrip(b" \t\r\0").split(b"|")
        if kind in _OTHER_TYPES or name == b"_sc" or name.startswith(b"_e{"):
            raise _Dropped("unsupported_type")
        if kind not in _TYPES:
            raise _Dropped("malformed")
        weight = timestamp = None
        labels: dict[str, str] = {}
        # Other fields, such as DogStatsD's container id, say nothing about the sample.
        for field in fields:
            if field.startswith(b"#"):
                labels |= _labels(field[1:].decode())
            elif field.startswith(b"@"):
                weight = self._weight(field[1:])
            elif field.startswith(b"T"):
                timestamp = self._time(field[1:])
            elif not field[:1].isalpha() or b":" not in field:
                raise _Dropped("malformed")
        return series_key(name.decode().strip(), labels, self._limits), weight, timestamp

    def _weight(self, text: bytes) -> float | None:
        try:
            rate = float(text)
        except ValueError:
            raise _Dropped("invalid_rate") from None
        if not 0 < rate <= 1:
            raise _Dropped("invalid_rate")
        if 1 / rate > self._limits.max_weight:
            raise _Dropped("max_weight")
        return None if rate == 1 else 1 / rate

    def _time(self, text: bytes) -> float:
        try:
            timestamp = parse_time(float(text))
        except ValueError:
            raise _Dropped("invalid_timestamp") from None
        if timestamp > self._clock() + self._limits.max_future:
            raise _Dropped("max_future")
        return timestamp


def _labels(tags: str) -> dict[str, str]:
    """A bare tag is `true`. A tag with several values keeps them all, in an order of its own."""
    found: dict[str, set[str]] = {}
    for tag in tags.split(","):
        if tag.strip():
            key, colon, value = tag.partition(":")
            found.setdefault(key.strip(), set()).add(value.strip() if colon else "true")
    return {key: ",".join(sorted(values - {""})) for key, values in found.items()}


class StatsdListener:
    """Reads a bound, non-blocking UDP socket on the running event loop.

    `accept` takes a batch whole or raises an OgiveError. `dropped` is told a reason and a number of lines.
    """

    def __init__(
        self,
        sock: socket.socket,
        limits: Limits,
        clock: Callable[[], float],
        accept: Callable[[Batch], object],
        dropped: Callable[[str, int], object],
    ) -> None:
        self._socket = sock
        self._limits = limits
        self._clock = clock
        self._accept = accept
        self._dropped = dropped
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
            self._dropped(reason, lines)

    def _refused(self, gathered: dict[_Target, list[float]]) -> Iterator[tuple[_Target, str]]:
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

    def _offer(self, gathered: dict[_Target, list[float]]) -> OgiveError | None:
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
