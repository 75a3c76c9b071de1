"""The rows of data, in runs, with only the columns that are used."""

import itertools
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from app.errors import InvalidInput, shown
from app.formats.table.columns import Columns
from app.formats.table.layout import Layout, is_remark
from app.formats.table.numbers import has_only_number_characters, is_number
from app.formats.table.options import TableOptions
from app.formats.table.rows import Row, UnclosedQuote, rows, split
from app.formats.table.text import Text, folded, legible

# Summary rows are looked for among this many last rows.
_FOOTER_ROWS = 6
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|totale|totaal|suma|итого|合計|合计|average|avg|mean|median",
    re.I,
)


@dataclass(frozen=True, slots=True)
class Grid:
    numbers: NDArray[np.int64]  # of the rows in the file
    columns: dict[int, list[str]]

    def __len__(self) -> int:
        return len(self.numbers)

    def only(self, keep: NDArray[np.bool_]) -> Self:
        if keep.all():
            return self
        flags = keep.tolist()
        columns = {place: list(itertools.compress(cells, flags)) for place, cells in self.columns.items()}
        return type(self)(self.numbers[keep], columns)


class Grids:
    """Iterate once. Afterwards, `summary` holds any rows at the end such as `Total`, which were left out."""

    def __init__(
        self, text: Text, layout: Layout, columns: Columns, options: TableOptions, most_rows: int
    ) -> None:
        self._text = text
        self._layout = layout
        self._columns = columns
        self._options = options
        self._most_rows = most_rows
        self._header = layout.header and list(map(folded, layout.header))
        self._title = layout.header[columns.value] if layout.header else None
        self._present = self.of([])
        self._held: list[Row] = []  # they may turn out to be the footer
        self._recent: deque[list[str]] = deque(maxlen=2)
        self.summary: list[Row] = []

    def __iter__(self) -> Iterator[Grid]:
        footer, delimiter = self._options.skip_footer, self._layout.delimiter
        hold = _FOOTER_ROWS if footer is None else footer
        while True:
            first = self._text.next_number
            if not (lines := self._text.take(self._most_rows)):
                break
            self._recent.append(lines)
            cut = max(len(lines) - hold, 0)
            if cut and (plain := self._plain(lines)) is not None:
                before = self.of(self._held)
                self._held = list(rows(iter(lines[cut:]), delimiter, first + cut))
                self._present = Grid(
                    np.concatenate([before.numbers, np.arange(first, first + cut)]),
                    {place: before.columns[place] + cells[:cut] for place, cells in plain.items()},
                )
            else:
                pending = self._held + list(rows(iter(lines), delimiter, first, self._text.lines))
                cut = max(len(pending) - hold, 0)
                self._held = pending[cut:]
                self._present = self.of(pending[:cut])
            yield self._present
        if footer is None:
            start = self._summary_start()
            self.summary = self._held[start:]
            self._present, self._held = self.of(self._held[:start]), []
            yield self._present

    def cells_ahead(self, places: list[int]) -> Iterator[str]:
        """The cells of these columns, from the present grid on."""
        for place in places:
            yield from self._present.columns[place]
        held = self._held if self._options.skip_footer is None else []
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
        columns = {place: cells[place::width] for place in self._columns.used}
        values = columns[self._columns.value]
        joined = "".join(values)
        if not has_only_number_characters(joined) or "--" in joined or self._title in values:
            return None
        return columns if all(map(str.strip, values) if " " in joined else values) else None

    def of(self, candidates: list[Row]) -> Grid:
        data = list(filter(self._is_data, candidates))
        columns = {
            place: [cells[place] if place < len(cells) else "" for _, cells in data]
            for place in self._columns.used
        }
        return Grid(np.array([number for number, _ in data], np.int64), columns)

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
        if len(cells) != width:
            self._check_width(row)
        return True

    def _is_remark(self, cells: list[str]) -> bool:
        layout = self._layout
        return is_remark(layout.delimiter.join(cells), shaped_like_data=len(cells) >= layout.width > 1)

    def _check_width(self, row: Row) -> None:
        """Writers add or drop empty cells at the end of a row; any other difference is damage."""
        number, cells = row
        width, delimiter, columns = self._layout.width, self._layout.delimiter, self._columns
        if len(cells) > width:
            fits = not any(map(str.strip, cells[width:]))
            hint = "a cell that holds the delimiter needs quotes"
        else:
            fits = len(cells) > max(columns.used) or 1 < len(cells) <= columns.value
            hint = f"{self._options.spell('skip_footer', 'N')} leaves out rows at the end"
        if not fits or delimiter == " ":
            text = shown(legible(delimiter.join(cells)))
            raise InvalidInput(f"row {number}: expected {width} cells, got {len(cells)} in {text}; {hint}")

    def _summary_start(self) -> int:
        """A word such as `total` that labels other rows too is a label."""
        for index, (number, cells) in enumerate(self._held):
            word = next(filter(None, map(str.strip, cells)), "")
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
