"""The values of `le`: the thresholds that matchers name, or else a fixed ladder."""

import bisect
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from app.promql.errors import Unsupported
from app.series.selector import Matcher, value_test

LE = "le"
# Renard's series: ten nearly even steps to a decade, which are short to write and hold the usual bounds.
_DECADE = ("1", "1.25", "1.6", "2", "2.5", "3.15", "4", "5", "6.3", "8")
_RUNGS = [float(f"{step}e{exponent}") for exponent in range(-12, 18) for step in _DECADE]
_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|Inf)")
_MOST_SPELLINGS = 1000
_DEEPEST_GROUP = 20
# In `1(\.0+)?`, further zeros spell the same number.
_TRAILING_ZEROS = re.compile(r"(?<=\\\.0)[*+](?=\)?\??\$?(?:\||$))")
_ATOM = re.compile(r"\\([^\w])|\[([\w.]+)\]|([^\\\[\]{}*+?])")


def bound_text(bound: float) -> str:
    return "+Inf" if bound == math.inf else np.format_float_positional(bound, trim="-")


def rungs_between(low: float, high: float) -> list[float]:
    """The positive rungs from the last one below `low` to the first one at or above `high`."""
    return _RUNGS[max(bisect.bisect_left(_RUNGS, low) - 1, 0) : bisect.bisect_left(_RUNGS, high) + 1]


_LADDER = [*(-rung for rung in reversed(_RUNGS)), 0.0, *_RUNGS, math.inf]
_LADDER_TEXTS = [bound_text(bound) for bound in _LADDER]


def rung_of(value: float) -> float:
    return _LADDER[bisect.bisect_left(_LADDER, value)]


def ladder_between(low: float, high: float, nearest: float) -> list[float]:
    """The rungs that span some values, of which `nearest` is the least size. Below zero they are mirrored."""
    if low > 0:
        return rungs_between(low, high)
    below = rungs_between(min(nearest, -low), math.nextafter(-low, math.inf)) if low < 0 else []
    above = rungs_between(min(nearest, high), high) if high > 0 else []
    return [*(-rung for rung in reversed(below)), 0.0, *above]


@dataclass(frozen=True, slots=True)
class Thresholds:
    """What the matchers on `le` ask for."""

    named: dict[float, str] | None  # each threshold and its label; None if the ladder is to be used
    accepts: Callable[[str], bool]
    is_open: bool  # every rung passes, so the buckets still amount to the whole distribution


def thresholds_of(matchers: Sequence[Matcher], max_regex_bytes: int) -> Thresholds:
    matchers = [matcher for matcher in matchers if matcher.label == LE]
    tests = [value_test(matcher, max_regex_bytes) for matcher in matchers]

    def accepts(text: str) -> bool:
        return all(test(text) for test in tests)

    for _, operator, value in matchers:
        spellings = [value] if operator == "=" else _spellings(value) if operator == "=~" else None
        if spellings is not None:
            named: dict[float, str] = {}
            # `1` and `1.0` are one bucket, and a sum must not count it twice.
            for text in sorted(spellings, key=lambda text: (len(text), text)):
                if _NUMBER.fullmatch(text) and accepts(text):
                    named.setdefault(float(text), text)
            return Thresholds(dict(sorted(named.items())), accepts, is_open=False)
    if tests and not any(map(accepts, _LADDER_TEXTS)):
        raise Unsupported(
            "a pattern for le that matches no rung of the ladder", 'list thresholds: le=~"0.3|0.7"'
        )
    return Thresholds(None, accepts, is_open=not tests or all(map(accepts, _LADDER_TEXTS)))


def _spellings(pattern: str) -> list[str] | None:
    """The few texts that a valid pattern matches, with `.` taken as a point; None if they are many."""
    pattern = _TRAILING_ZEROS.sub(lambda found: "?" if found[0] == "*" else "", pattern).replace("(?:", "(")
    # For each open group: its finished alternatives, and the texts of the one being read.
    groups: list[tuple[list[str], list[str]]] = [([], [""])]
    position = 0
    while position < len(pattern):
        if not (atom := _ATOM.match(pattern, position)) or len(groups) > _DEEPEST_GROUP:
            return None
        position = atom.end()
        if atom[3] == "(":
            groups.append(([], [""]))
            continue
        if atom[3] == "|":
            groups[-1] = (groups[-1][0] + groups[-1][1], [""])
            continue
        if atom[3] == ")" and len(groups) > 1:
            finished, last = groups.pop()
            options = finished + last
        else:
            options = [""] if atom[3] in ("^", "$") else list(atom[1] or atom[2] or atom[3])
        if pattern.startswith("?", position):
            options, position = [*options, ""], position + 1
        finished, texts = groups[-1]
        if len(finished) + len(texts) * len(options) > _MOST_SPELLINGS:
            return None
        groups[-1] = (finished, [text + option for text in texts for option in options])
    return groups[0][0] + groups[0][1]
