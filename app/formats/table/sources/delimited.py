"""CSV and its kin: text with one row a line, and a delimiter between cells."""

import dataclasses
import itertools
import re
from collections import deque
from collections.abc import Iterator

from app.errors import InvalidInput, shown
from app.formats.stream import Readable
from app.formats.table.clues import names_statistics
from app.formats.table.code_page import folded, legible
from app.formats.table.grid import Grid
from app.formats.table.layout import find_layout, pattern_hint
from app.formats.table.lines import is_remark
from app.formats.table.numbers import has_only_number_characters, is_number
from app.formats.table.options import TableOptions
from app.formats.table.presets import Preset
from app.formats.table.rows import Row, UnclosedQuote, rows, split
from app.formats.table.sources.base import Columns, Table
from app.formats.table.text import Text

# Summary rows are looked for among this many last rows.
_FOOTER_ROWS = 6
# At a pause, a quote that has been open for more lines than this is taken for damage.
_MOST_LINES_AWAITED = 1000
_MOST_LINES_SEARCHED = 1 << 22
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|totale|totaal|suma|итого|合計|合计|average|avg|mean|median"
    r"|aggregated",
    re.I,
)


class Delimited(Table):
    """After `grids`, `summary` holds any rows at the end such as `Total`, which were left out."""

    typed = False
    empty_row = "cell"

    def __init__(
        self,
        stream: Readable,
        options: TableOptions,
        *,
        delimiter: str | None = None,
        preset: Preset | None = None,
    ) -> None:
        self._text = Text(stream, options)
        super().__init__(options, self._text)
        self.preset = preset
        self._layout = layout = find_layout(
            self._text, options if delimiter is None else dataclasses.replace(options, delimiter=delimiter)
        )
        self.header, self.delimiter = layout.header, layout.delimiter
        self.sample, self.sampled_all = layout.sample, layout.sampled_all
        self._header = layout.header and list(map(folded, layout.header))
        self._columns = Columns(0)
        self._title: str | None = None  # the header of the values' column
        self._held: list[Row] = []  # the last rows so far, which may turn out to be the footer
        self._recent: deque[list[str]] = deque(maxlen=2)
        self._lines_searched = 0  # in vain, for closing quotes
        self.summary: list[Row] = []

    @property
    def width(self) -> int:
        return self._layout.width

    def grids(self, columns: Columns, most_rows: int) -> Iterator[Grid | None]:
        self._columns = columns
        self._title = self.header[columns.value] if self.header else None
        footer = 0 if self.options.following else self.options.skip_footer
        while True:
            first = self._text.next_number
            if lines := self._text.take(most_rows):
                yield self._next_grid(lines, first, _FOOTER_ROWS if footer is None else footer)
                continue
            paused = self._text.paused
            if footer is None:
                start = self._summary_start()
                data, self._held = self._held[:start], self._held[start:]
                if not paused:
                    self.summary, self._held = self._held, []
                yield self.grid_of(data)
            if not self._text.resume():
                return
            yield None

    def hint(self, *, has_numbers: bool) -> str:
        return "" if has_numbers else pattern_hint(self.options)

    def _next_grid(self, lines: list[str], first: int, hold: int) -> Grid:
        """The rows that were held and those of the lines, but for the last `hold`."""
        self._recent.append(lines)
        cut = max(len(lines) - hold, 0)
        if cut and (plain := self._plain(lines)) is not None:
            before = self.grid_of(self._held)
            self._held = list(rows(iter(lines[cut:]), self._layout.delimiter, first + cut))
            return Grid.of(
                itertools.chain(before.numbers.tolist(), range(first, first + cut)),
                {place: before.columns[place].cells + cells[:cut] for place, cells in plain.items()},
            )
        pending = self._held + self._rows(lines, first)
        cut = max(len(pending) - hold, 0)
        self._held = pending[cut:]
        return self.grid_of(pending[:cut])

    def _rows(self, lines: list[str], first: int) -> list[Row]:
        """A row that ends inside quotes draws on further lines, or waits for them after a pause."""
        found: list[Row] = []
        taken = list(lines)

        ran_out = False

        def further() -> Iterator[str]:
            nonlocal ran_out
            while more := self._text.take(1):
                taken.append(more[0])
                yield more[0]
            ran_out = True

        start = 0
        while True:
            try:
                rest = map(taken.__getitem__, range(start, len(taken)))
                found.extend(rows(rest, self._layout.delimiter, first + start, further()))
                return found
            except UnclosedQuote as error:
                start = error.number - first
                if ran_out and self._text.paused and len(taken) - start <= _MOST_LINES_AWAITED:
                    self._text.give_back(taken[start:])
                    return found
                # Each unclosed quote costs a search of the lines after it, so the total is limited.
                self._lines_searched += len(taken) - start
                if self._lines_searched > _MOST_LINES_SEARCHED + 10 * first:
                    raise
                self.tally.reject(error)
                start, ran_out = start + 1, False

    def cells_ahead(self, places: list[int]) -> Iterator[str]:
        yield from super().cells_ahead(places)
        held = self._held if self.options.skip_footer is None else []
        try:
            for _, cells in itertools.chain(held, rows(self._text.ahead(), self._layout.delimiter)):
                if len(cells) > max(places):
                    yield from (cells[place] for place in places)
        except UnclosedQuote:  # perhaps only where looking ahead ends
            return

    def _plain(self, lines: list[str]) -> dict[int, list[str]] | None:
        """The used columns, cut in bulk, if every line is an unquoted row with something like a number."""
        delimiter, width = self._layout.delimiter, self._layout.width
        text = (delimiter or "\n").join(lines)
        if delimiter == " " or '"' in text or "#" in text:
            return None
        if delimiter and set(map(str.count, lines, itertools.repeat(delimiter))) != {width - 1}:
            return None
        cells = text.split(delimiter) if delimiter else lines
        columns = {place: cells[place::width] for place in self._columns.read}
        values = columns[self._columns.value]
        joined = "".join(values)
        if not has_only_number_characters(joined) or "--" in joined or self._title in values:
            return None
        return columns if all(map(str.strip, values) if " " in joined else values) else None

    def grid_of(self, candidates: list[Row]) -> Grid:
        data = list(filter(self._is_data, candidates))
        columns = {
            place: [cells[place] if place < len(cells) else "" for _, cells in data]
            for place in self._columns.read
        }
        return Grid.of((number for number, _ in data), columns)

    def _is_data(self, row: Row) -> bool:
        cells, width, place = row[1], self._layout.width, self._columns.value
        if len(cells) == width and cells[place][:1].isdigit() and cells[place] != self._title:
            return "#" not in cells[0] or not self._is_remark(cells)
        # Joined files repeat their header.
        header = self._header
        if header and folded(cells[0]) == header[0] and list(map(folded, cells)) == header:
            return False
        if self._is_remark(cells):
            return False
        return len(cells) == width or self._fits(row)

    def _is_remark(self, cells: list[str]) -> bool:
        layout = self._layout
        return is_remark(layout.delimiter.join(cells), shaped_like_data=len(cells) >= layout.width > 1)

    def _fits(self, row: Row) -> bool:
        """Writers add or drop empty cells at the end of a row; any other difference is damage."""
        number, cells = row
        width, delimiter, columns = self._layout.width, self._layout.delimiter, self._columns
        if len(cells) > width:
            fits = not any(map(str.strip, cells[width:]))
            hint = "a cell that holds the delimiter needs quotes"
        else:
            fits = len(cells) > max(columns.used) or 1 < len(cells) <= columns.value
            hint = f"{self.options.spell('skip_footer', 'N')} leaves out rows at the end"
        if fits and delimiter != " ":
            return True
        if delimiter == " ":
            hint = pattern_hint(self.options)
        problem = f"expected {width} cells, got {len(cells)} in {shown(legible(delimiter.join(cells)))}"
        self.tally.reject(InvalidInput(f"row {number}: {problem}; {hint}"))
        return False

    def _summary_start(self) -> int:
        """Where summary rows begin in `_held`. A word such as `total` that other rows have too is a label."""
        # A table of summaries usually ends in a total, so there the word may follow the numbers too.
        has_statistics = names_statistics(self.header or [])
        for index, (number, cells) in enumerate(self._held):
            # Locust's older versions write None before the word.
            words = (cell for cell in map(str.strip, cells) if cell not in ("", "None"))
            word = next((word for word in words if not (has_statistics and is_number(word))), "")
            if number > self._layout.first_row and _SUMMARY.fullmatch(word.removesuffix(":")):
                lines = (line for lines in self._recent for line in lines if word in line)
                uses = sum(
                    word in map(str.strip, split(line, self._layout.delimiter) or ()) for line in lines
                )
                if uses <= 1:
                    return index
        # A value alone on the last row, under rows that have more, may be a total with no word.
        bare = [self.is_bare(cells) for _, cells in self._held]
        return len(self._held) - (len(bare) > 1 and bare[-1] and not any(bare[:-1]))

    def is_bare(self, cells: list[str]) -> bool:
        """Whether a row of several cells has a number as its value, and nothing else."""
        filled = [place for place, cell in enumerate(cells) if cell.strip()]
        return len(cells) > 1 and filled == [self._columns.value] and is_number(cells[filled[0]])
