"""Timestamps and durations, as users write them. Inside, both are seconds."""

import re
from datetime import UTC, datetime
from functools import lru_cache

from app.errors import shown

# 1e11 is the year 5138 in seconds and 1973 in milliseconds, so the two ranges don't meet in practice.
MILLISECONDS_FROM = 1e11
END_OF_TIME = 253_370_764_800  # the start of the year 9999, which leaves room to round up to a bucket

_UNITS = {"y": 365 * 86400, "w": 7 * 86400, "d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_DURATION_TERM = re.compile(rf"({_NUMBER})(ms|[ywdhms])")
_UNIX_TIME = re.compile(rf"-?{_NUMBER}(?:[eE][-+]?[0-9]+)?")
# An unescaped + in a query string arrives as a space.
_LOST_PLUS = re.compile(r"(?<=:[0-9]{2})(\.[0-9]+)? (?=[0-9]{2}:[0-9]{2}$)")
_LONGEST_TEXT = 64
_LONGEST_DURATION = 1000 * _UNITS["y"]


def parse_duration(text: str) -> float:
    """Read `90s`, `1h30m` or a bare number of seconds. Raises ValueError unless it is above zero."""
    text = text.strip()
    seconds = 0.0
    if len(text) <= _LONGEST_TEXT:
        if re.fullmatch(_NUMBER, text):
            seconds = float(text)
        elif not _DURATION_TERM.sub("", text):
            seconds = sum(float(number) * _UNITS[unit] for number, unit in _DURATION_TERM.findall(text))
    if not 0 < seconds <= _LONGEST_DURATION:
        raise ValueError(f"expected a duration above zero, such as 90s, 5m, 1h30m or 7d, got {shown(text)}")
    return seconds


def format_duration(seconds: float) -> str:
    for unit in "dhm":
        if seconds >= _UNITS[unit] and seconds % _UNITS[unit] == 0:
            return f"{int(seconds // _UNITS[unit])}{unit}"
    return f"{seconds:.12g}s"


def parse_time(value: str | float) -> float:
    """Read RFC 3339, or Unix seconds or milliseconds told apart by size. Raises ValueError."""
    if isinstance(value, str) and not (len(value) <= _LONGEST_TEXT and _UNIX_TIME.fullmatch(value.strip())):
        seconds = _parse_rfc3339(value)
    else:
        number = float(value)
        seconds = number / 1000 if number >= MILLISECONDS_FROM else number
    if seconds < 0:
        raise ValueError(f"expected a time from 1970 on, got {shown(value)}")
    if not seconds < END_OF_TIME:
        raise ValueError(
            f"{shown(value)} is far in the future; "
            "the unit must be seconds or milliseconds, not microseconds or nanoseconds"
        )
    return seconds


def _parse_rfc3339(text: str) -> float:
    try:
        moment = datetime.fromisoformat(_LOST_PLUS.sub(r"\1+", text.strip().upper()[:_LONGEST_TEXT]))
    except ValueError:
        raise ValueError(
            f"expected RFC 3339 (2026-01-31T12:00:00Z) or Unix seconds or milliseconds, got {shown(text)}"
        ) from None
    if moment.tzinfo is None:
        raise ValueError(
            f"{shown(text)} has no time zone; write {moment.isoformat()}Z for UTC, "
            "or end that with an offset such as +01:00"
        )
    return moment.timestamp()


@lru_cache(maxsize=4096)
def format_time(seconds: float) -> str:
    moment = datetime.fromtimestamp(min(max(seconds, 0), END_OF_TIME), UTC)
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")


def format_instant(seconds: float) -> str:
    """To the millisecond."""
    moment = datetime.fromtimestamp(min(max(seconds, 0), END_OF_TIME), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
