"""Reads a table in blocks of rows, in memory that doesn't grow with the file."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from app.errors import InvalidInput, OgiveError, shown
from app.ingest.batch import Batch
from app.ingest.table.block import Block
from app.ingest.table.cells import BadCell, parse_each
from app.ingest.table.columns import Header
from app.ingest.table.dates import Dates
from app.ingest.table.layout import find_layout, is_remark
from app.ingest.table.numbers import Numbers, is_number
from app.ingest.table.options import TableOptions
from app.ingest.table.rows import Row, UnclosedQuote, rows
from app.ingest.table.text import Readable, Text, folded, legible
from app.series.identity import series_key
from app.series.limits import Limits

_BLOCK_ROWS = 8192
_BLOCK_SIZE = 1 << 20
# Summary rows are looked for among this many last rows.
_FOOTER_ROWS = 6
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|totale|totaal|suma|итого|合計|合计|average|avg|mean|median",
    re.I,
)
_Read = TypeVar("_Read")


@dataclass(slots=True)
class Tally:
    """Rows that gave no value."""

    empty: int = 0
    filtered: int = 0
    totals: int = 0

    @property
    def skipped(self) -> int:
        return self.empty + self.filtered + self.totals


class TableReader:
    """Iterate once. Creating it and iterating raise OgiveError only, apart from what the stream raises."""

    def __init__(
        self, stream: Readable, options: TableOptions, limits: Limits, clock: Callable[[], float]
    ) -> None:
        self._options = options
        self._clock = clock
        self._checks = Batch(limits, clock())
        self._labels = options.labels()
        fixed = series_key(options.name or "x", self._labels, limits)
        self._text = Text(stream, options)
        self._layout = find_layout(self._text, options)
        self._header = Header(self._layout, self._text, options)
        self._columns = columns = self._header.choose()
        numeric = [place for place in (columns.value, columns.weight) if place is not None]
        self._numbers = Numbers(options, self._layout.delimiter, lambda: self._cells_ahead(numeric))
        self._dates = Dates(options, clock(), lambda: self._cells_ahead([columns.time or 0]))
        # What a row's series key may add to its own text.
        self._row_overhead = len(fixed) + sum(map(len, columns.labels))
        self._unread: list[Row] = []
        self._last_block: list[Row] = []
        self._keys: dict[tuple[str, ...], bytes] = {}
        self._sum = 0.0
        self._taken = 0
        self.tally = Tally()

    def __iter__(self) -> Iterator[Block]:
        source = rows(self._text.lines, self._layout.delimiter, self._layout.first_row)
        footer = self._options.skip_footer
        held = _FOOTER_ROWS if footer is None else footer
        pending: list[Row] = []
        size = 0
        for row in source:
            pending.append(row)
            size += row[1] + self._row_overhead
            if (size > _BLOCK_SIZE or len(pending) >= _BLOCK_ROWS + held) and len(pending) > held:
                self._unread, cut = pending, len(pending) - held
                yield from self._read(pending[:cut])
                self._last_block, pending, size = pending[:cut], pending[cut:], 0
        self._unread = pending
        end = self._summary_start(pending) if footer is None else max(len(pending) - footer, 0)
        yield from self._read(pending[:end])
        if footer is None:
            self._check_summary(pending[end:])
        if self.tally.filtered and not self._taken and not self.tally.empty:
            example = self._options.spell("where", "column=value")
            raise InvalidInput(f"no row has {self._filter()}; {example} chooses the rows")

    def notes(self) -> list[str]:
        """What was assumed, for a user who is watching."""
        columns, title, spell = self._columns, self._header.title, self._options.spell
        notes = []
        if columns.tool:
            labels = ", ".join(map(title, columns.labels.values())) or "none"
            notes.append(
                f"Read as {columns.tool} results. Values: {title(columns.value)}; "
                f"times: {title(columns.time or 0)}; labels: {labels}."
            )
        elif self._options.column is None and (self._layout.header or self._layout.width > 1):
            notes.append(f"The values are from column {title(columns.value)}.")
        if self.tally.filtered:
            notes.append(f"Took the rows with {self._filter()}, and left {self.tally.filtered:,} others.")
        if self.tally.totals:
            notes.append(f"Left out the row of totals at the end ({spell('skip_footer', '0')} keeps it).")
        if self._text.assumed_western:
            notes.append(f"The text is not UTF-8, and was read as Windows-1252 (see {spell('encoding')}).")
        if self._dates.assumed_utc:
            notes.append(f"Times with no zone were read as UTC (see {spell('timezone')}).")
        return notes

    def _filter(self) -> str:
        return " and ".join(
            f"{' or '.join(map(shown, sorted(values)))} in column {self._header.title(place)}"
            for place, values in self._columns.where.items()
        )

    def _cells_ahead(self, places: list[int]) -> Iterator[str]:
        later = rows(self._text.ahead(), self._layout.delimiter)
        try:
            for _, _, cells in itertools.chain(self._unread, later):
                if len(cells) > max(places):
                    yield from (cells[place] for place in places)
        except UnclosedQuote:  # perhaps only where looking ahead ends
            return

    def _summary_start(self, last: list[Row]) -> int:
        """Where rows such as `Total` begin. A word that also labels earlier rows is a label."""
        for index in range(max(len(last) - _FOOTER_ROWS, 0), len(last)):
            place, word = next(((i, c.strip()) for i, c in enumerate(last[index][2]) if c.strip()), (0, ""))
            if _SUMMARY.fullmatch(word.removesuffix(":")):
                earlier = [cells[place : place + 1] for _, _, cells in (*self._last_block, *last[:index])]
                if earlier and all(cell.strip() != word for cells in earlier for cell in cells):
                    return index
        return len(last)

    def _check_summary(self, summary: list[Row]) -> None:
        """Only a row that provably holds no sample is left out unasked."""
        if not summary:
            return
        number, _, cells = summary[0]
        cell = cells[self._columns.value] if self._columns.value < len(cells) else ""
        if len(summary) == 1 and is_number(cell):
            (total,) = self._column(self._numbers.read, summary, self._columns.value)
            if self._taken > 1 and math.isclose(total, self._sum, rel_tol=1e-6):
                self.tally.totals += 1
                return
        elif len(summary) == 1 and not cell.strip():
            self.tally.totals += 1
            return
        spell = self._options.spell
        raise InvalidInput(
            f"row {number}: {shown(legible(self._layout.delimiter.join(cells)))} looks like a summary of the "
            f"table; {spell('skip_footer', str(len(summary)))} leaves it out, "
            f"and {spell('skip_footer', '0')} takes it as data"
        )

    def _read(self, block: list[Row]) -> Iterator[Block]:
        columns = self._columns
        block = self._chosen(self._regular(block))
        if not block:
            return
        values = self._column(self._numbers.read, block, columns.value)
        block, values = self._without_empty(block, ~np.isnan(values)), values[~np.isnan(values)]
        weights = times = None
        if block and columns.weight is not None:
            weights = self._column(self._numbers.read, block, columns.weight)
            # A histogram lists the values that never occurred too.
            keep = ~np.isnan(weights) & (weights != 0)
            block, values, weights = self._without_empty(block, keep), values[keep], weights[keep]
            self._check(self._checks.check_weight, weights, block, columns.weight)
        if block and columns.time is not None:
            times = self._column(self._dates.read, block, columns.time)
            keep = ~np.isnan(times)
            block, values, times = self._without_empty(block, keep), values[keep], times[keep]
            weights = None if weights is None else weights[keep]
            self._checks.now = self._clock()  # a pipe may run for hours
            self._check(self._checks.check_time, times, block, columns.time)
        if not block:
            return
        self._taken += len(values)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += float(values.sum())
        numbers = np.fromiter(map(itemgetter(0), block), np.int64, len(block))
        yield Block(*self._series(block), numbers, values, weights, times)

    def _without_empty(self, block: list[Row], keep: NDArray[np.bool_]) -> list[Row]:
        if keep.all():
            return block
        self.tally.empty += len(block) - int(keep.sum())
        return list(itertools.compress(block, keep.tolist()))

    def _regular(self, block: list[Row]) -> list[Row]:
        """The rows of data, each as wide as the table."""
        layout, place = self._layout, self._columns.value
        header = layout.header and [folded(cell) for cell in layout.header]
        title = layout.header[place] if layout.header else None
        regular = []
        for row in block:
            cells = row[2]
            if (
                len(cells) == layout.width
                and cells[place][:1].isdigit()
                and "#" not in cells[0]
                and cells[place] != title
            ):
                regular.append(row)
                continue
            # Joined files repeat their header.
            if header and folded(cells[0]) == header[0] and list(map(folded, cells)) == header:
                continue
            if is_remark(layout.delimiter.join(cells), shaped_like_data=len(cells) >= layout.width > 1):
                continue
            if len(cells) != layout.width:
                self._fit_width(row)
            regular.append(row)
        return regular

    def _fit_width(self, row: Row) -> None:
        """Writers add or drop empty cells at the end of a row; any other difference is damage."""
        number, _, cells = row
        width, delimiter, columns = self._layout.width, self._layout.delimiter, self._columns
        if len(cells) > width:
            fits = not any(map(str.strip, cells[width:]))
            hint = "; a cell that holds the delimiter needs quotes"
        else:
            fits = len(cells) > max(columns.used) or 1 < len(cells) <= columns.value
            hint = self._footer_hint(number)
        if not fits or delimiter == " ":
            raise InvalidInput(
                f"row {number}: expected {width} cells, got {len(cells)} in "
                f"{shown(legible(delimiter.join(cells)))}{hint}"
            )
        cells[:] = cells[:width] + [""] * (width - len(cells))

    def _footer_hint(self, number: int) -> str:
        spell = self._options.spell
        if number == self._unread[-1][0] and number > self._layout.first_row:
            return f"; if it is a footer, {spell('skip_footer', '1')} leaves it out"
        return ""

    def _chosen(self, block: list[Row]) -> list[Row]:
        for place, wanted in self._columns.where.items():
            cells = self._column(self._texts, block, place)
            if place == self._columns.guessed_metric and (name := self._options.name) in cells:
                raise InvalidInput(
                    f"row {block[cells.index(name)][0]}: k6 has a metric called {shown(name)} too; choose "
                    f"the one to take, as in {self._options.spell('where', f'metric_name={name}')}"
                )
            chosen = [row for row, cell in zip(block, cells, strict=True) if cell in wanted]
            self.tally.filtered += len(block) - len(chosen)
            block = chosen
        return block

    def _texts(self, cells: list[str]) -> list[str]:
        return parse_each(cells, self._text.repair)

    def _column(self, read: Callable[[list[str]], _Read], block: list[Row], place: int) -> _Read:
        try:
            return read([row[2][place] for row in block])
        except BadCell as bad:
            number, _, cells = block[bad.index]
            hint = ""
            if not self._layout.delimiter and len(words := cells[0].split()) > 1 and is_number(words[-1]):
                hint = f"; if spaces separate columns, choose one, as in {self._options.spell('column', '2')}"
            raise InvalidInput(f"{self._where(number, place)}: {bad.reason}{hint}") from None

    def _where(self, number: int, place: int) -> str:
        return f"row {number}, column {self._header.title(place)}"

    def _check(
        self, check: Callable[[float], None], numbers: NDArray[np.float64], block: list[Row], place: int
    ) -> None:
        for index in sorted((numbers.argmin(), numbers.argmax())) if block else ():
            try:
                check(float(numbers[index]))
            except OgiveError as error:
                raise _located(error, self._where(block[index][0], place)) from None

    def _series(self, block: list[Row]) -> tuple[list[bytes], NDArray[np.intp]]:
        """The block's series keys, and for each row the index of its key."""
        columns, limits = self._columns, self._checks.limits
        places = [*columns.labels.values(), *([] if columns.name is None else [columns.name])]
        if not places:
            return [series_key(self._options.name or "", self._labels, limits)], np.zeros(len(block), np.intp)
        texts = list(zip(*(self._column(self._texts, block, place) for place in places), strict=True))
        keys = {}
        for cells in dict.fromkeys(texts):
            try:
                keys[cells] = self._keys.get(cells) or series_key(
                    self._options.name or cells[-1],
                    self._labels | dict(zip(columns.labels, cells, strict=False)),
                    limits,
                )
            except OgiveError as error:
                raise _located(error, f"row {block[texts.index(cells)][0]}") from None
        self._keys = keys
        indexes = {cells: index for index, cells in enumerate(keys)}
        return list(keys.values()), np.fromiter(map(indexes.__getitem__, texts), np.intp, len(texts))


def _located(error: OgiveError, where: str) -> OgiveError:
    error.message = f"{where}: {error.message}"
    error.args = (error.message,)
    return error
