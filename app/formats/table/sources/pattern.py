"""A text log, whose columns are the named groups of a regular expression.

RE2 takes time in proportion to the text, whatever the expression. Arrow applies it to thousands of lines
in one call, which is many times faster than a call from Python for each.
"""

import re
import time
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import re2

from app.errors import InvalidInput, InvalidParameter, LimitExceeded, shown
from app.formats.table.grid import Grid
from app.formats.table.layout import SAMPLE_ROWS
from app.formats.table.options import TableOptions
from app.formats.table.presets import Preset
from app.formats.table.sources import arrow
from app.formats.table.sources.base import Columns, Table, sample_of
from app.formats.table.text import Text
from app.series.limits import Limits

# Matching costs up to an expression's instructions times the text's length. These bound one call.
_MOST_INSTRUCTIONS = 5000
_MOST_STEPS = 1 << 28
_LONGEST_RUN = 1 << 20
_LONGEST_LINE = 1 << 16
# The CPU time that all calls together may take. Usual expressions take a tenth of it, or less.
_FREE_SECONDS = 1.0
_SECONDS_PER_MB = 0.5
# Group 1 is the start of a capturing group, and group 2 its name. Quoted text, escapes and character
# classes are matched first, as a parenthesis in them opens no group.
_TOKEN = re.compile(
    r"\\Q.*?(?:\\E|$)|\\.|\[\^?\]?(?:\[:\^?\w+:\]|\\.|[^\]\\])*+\]|(\((?!\?)|\(\?P?<([^>]+)>)", re.DOTALL
)
# A space where a + would make more sense. An unescaped + in a query string arrives as one.
_LOST_PLUS = re.compile(r"(?:\]|\\[dswS]|\.) [ )]")


@lru_cache(64)
def compiled(pattern: str) -> Any:
    """For bytes. Raises re2.error."""
    options = re2.Options()
    options.log_errors = False
    options.max_mem = 1 << 20
    return re2.compile(pattern.encode(errors="surrogatepass"), options)


def checked(options: TableOptions, limits: Limits) -> str:
    """The user's expression."""
    pattern, option = options.pattern or "", options.spell("pattern")
    if (size := len(pattern.encode(errors="surrogatepass"))) > limits.max_regex_bytes:
        raise LimitExceeded(
            "max_regex_bytes", f"{option}: at most {limits.max_regex_bytes} bytes, got {size}"
        )
    try:
        instructions = compiled(pattern).programsize
    except re2.error as error:
        if b"too large" not in error.args[0]:
            raise InvalidParameter(
                f"{option}: is no RE2 expression, which has no lookaround or backreferences: "
                + shown(error.args[0])
            ) from None
        instructions = _MOST_INSTRUCTIONS + 1
    if instructions > _MOST_INSTRUCTIONS:
        raise InvalidParameter(
            f"{option}: expands to over {_MOST_INSTRUCTIONS} instructions; write + in place of large counts"
        )
    names = _group_names(pattern)
    if not names or len(set(names)) < len(names):
        raise InvalidParameter(
            f"{option}: expected a group for each column, each with its own name, as in took (?P<ms>[0-9.]+)"
        )
    return pattern


def _group_names(pattern: str) -> list[str]:
    return [token[2] for token in _TOKEN.finditer(pattern) if token[2]]


def _capturing(pattern: str, names: Collection[str]) -> str:
    """The expression with no other groups that capture. Arrow needs that, and RE2 is faster with few."""

    def group(token: re.Match[str]) -> str:
        return token[0] if not token[1] else f"(?P<{token[2]}>" if token[2] in names else "(?:"

    return _TOKEN.sub(group, pattern)


class Matches(Table):
    """Lines that don't match are counted and passed over."""

    empty_row = "line"

    def __init__(self, text: Text, options: TableOptions, pattern: str, preset: Preset | None = None) -> None:
        super().__init__(options, text)
        self._text = text
        self.preset = preset
        self._pattern = pattern
        self._names = self.header = _group_names(pattern)
        self._run_size = min(_MOST_STEPS // compiled(pattern).programsize, _LONGEST_RUN)
        self._seconds_left = _FREE_SECONDS
        self._take_sample()

    def _take_sample(self) -> None:
        """The first lines that match may be far down, in a log of many other things."""
        places = list(range(len(self._names)))
        rows: list[list[str]] = []
        lines, opening = self._text.ahead(), ""
        while len(rows) < SAMPLE_ROWS and (run := some_lines(lines, 1 << 16)):
            opening = opening or next(filter(str.strip, run), "")
            grid = self._match("\n".join(run), 1, places, counted=False)[:SAMPLE_ROWS]
            rows += map(list, zip(*(grid.columns[place].by_row() for place in places), strict=True))
        self.sample = sample_of(rows[:SAMPLE_ROWS])
        self._opening = opening

    def require_sample(self) -> None:
        if not self.sample:
            raise self._no_match()

    def grids(self, columns: Columns, most_rows: int) -> Iterator[Grid | None]:
        matched = False
        while True:
            first = self._text.next_number
            if (text := self._text.take_text(self._run_size)) is not None:
                # When `--follow` starts again, it gives the lines that it has sent as blank ones.
                if not text or text.isspace():
                    continue
                grid = self._match(text, first, columns.read, counted=True)
                matched |= bool(grid)
                yield from (grid[start : start + most_rows] for start in range(0, len(grid), most_rows))
            elif self._text.resume():
                yield None
            elif matched:
                return
            else:
                raise self._no_match()

    def _no_match(self) -> InvalidInput:
        if not self._opening:
            return InvalidInput("the input is empty; expected the lines of a log")
        option = self.options.spell("pattern")
        problem = f"no line matches {option}"
        if self.preset:
            problem = f"no line is a sample as in {self.preset.title}, so describe the lines with {option}"
        return InvalidInput(f"{problem}; the first is {shown(self._opening, 200)}{self._plus_hint()}")

    def _plus_hint(self) -> str:
        is_likely = not (self.preset or self.options.as_flags) and _LOST_PLUS.search(self._pattern)
        return "; in a URL, a + of the pattern must be written %2B" if is_likely else ""

    def _match(self, text: str, first: int, places: list[int], *, counted: bool) -> Grid:
        import pyarrow as pa
        import pyarrow.compute as pc

        lines, lengths = arrow.lines_of(text, None if self.preset else _LONGEST_LINE)
        began = time.thread_time()
        try:
            found = pc.extract_regex(
                lines, _capturing(self._pattern, {self._names[place] for place in places})
            )
        except pa.ArrowInvalid as error:  # its RE2 may be of another version than the one that checked
            raise InvalidParameter(f"{self.options.spell('pattern')}: {shown(str(error))}") from None
        self._spend(time.thread_time() - began, len(text))
        matches = arrow.is_valid(found) & (lengths > 0)
        if counted and (misses := np.flatnonzero(~matches & (lengths > 0)).tolist()):
            texts = text.split("\n")
            if others := [index for index in misses if texts[index].strip()]:
                self.tally.pass_over(first + others[0], texts[others[0]], len(others))
        columns = {place: arrow.column_of(found.field(self._names[place])) for place in places}
        return Grid(np.arange(first, first + len(lines)), columns).only(matches)

    def _spend(self, seconds: float, size: int) -> None:
        # Unused time is not saved up, so a pattern that turns slow late in a file is stopped as quickly.
        self._seconds_left = min(self._seconds_left, _FREE_SECONDS) + _SECONDS_PER_MB * size / 1e6 - seconds
        if self._seconds_left < 0 and not self.preset:
            raise InvalidParameter(
                f"{self.options.spell('pattern')}: takes over {_SECONDS_PER_MB:g} s for each MB of this "
                "text; begin it with ^ or a fixed word, and use fewer .* and counted repeats"
            )

    def notes(self) -> list[str]:
        tally = self.tally
        if not tally.other or (self.preset and self.preset.other_lines):
            return []
        matched = tally.taken + tally.skipped - tally.other
        what = f"the format of {self.preset.title}" if self.preset else "the pattern"
        if matched < tally.other:
            problem = f"Only {matched:,} of {matched + tally.other:,} lines match {what}"
        else:
            problem = f"Lines that don't match {what}: {tally.other:,}"
        return [f"{problem}. The first that doesn't is {tally.first_other}{self._plus_hint()}."]


def some_lines(lines: Iterator[str], size: int) -> list[str]:
    """The next lines, up to the one that fills `size` characters."""
    run = []
    for line in lines:
        run.append(line)
        if (size := size - len(line) - 1) <= 0:
            break
    return run
