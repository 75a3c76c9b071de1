"""StatsD and DogStatsD over UDP: timers, histograms and distributions.

A line is `name:value[:value...]|type[|@rate][|#tag:value,...][|Tseconds]`.
"""

import re
from collections import Counter
from collections.abc import Callable
from math import inf, isfinite
from typing import TypeAlias

from app.errors import LimitExceeded, OgiveError
from app.series.identity import series_key
from app.series.limits import Limits
from app.series.times import parse_time

_TYPES = (b"ms", b"h", b"d")
_OTHER_TYPES = (b"c", b"g", b"s", b"m", b"kv")
# The original daemon's way to put several samples on a line: `name:1|ms:2|ms|@0.5`.
_CHAINED = re.compile(rb"[a-z]+(?:\|@[^|:]*)?:")

_CACHE_BYTES = 32 << 20
_CACHE_ENTRY_BYTES = 300

# Series key, weight (None: 1), Unix seconds (None: now).
Target: TypeAlias = tuple[bytes, float | None, float | None]


class _Dropped(Exception):
    """Its argument is the reason under which the line is counted."""


class StatsdParser:
    """Gathers the values of many datagrams by series. No input makes it raise."""

    def __init__(self, limits: Limits, clock: Callable[[], float]) -> None:
        self._limits = limits
        self._clock = clock
        # From a line without its values to where they go, or to the reason why they go nowhere.
        self._known: dict[tuple[bytes, bytes], Target | str] = {}
        self._known_bytes = 0
        self.values: dict[Target, list[float]] = {}
        # How many more values than lines a target has, to count a refusal in lines.
        self.surplus: Counter[Target] = Counter()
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

    def _feed_packed(self, target: Target, text: bytes) -> None:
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

    def _learn(self, name: bytes, tail: bytes) -> Target | str:
        target: Target | str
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

    def _target(self, name: bytes, tail: bytes) -> Target:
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
