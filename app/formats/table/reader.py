"""Reads a table in blocks of rows, in memory that doesn't grow with the file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from app.errors import InvalidInput, OgiveError, shown
from app.formats.batch import Batch
from app.formats.table.block import Block
from app.formats.table.cells import BadCell, parse_each
from app.formats.table.columns import Header
from app.formats.table.dates import Dates
from app.formats.table.grid import Grid, Grids
from app.formats.table.layout import find_layout
from app.formats.table.numbers import Numbers, is_number
from app.formats.table.options import TableOptions
from app.formats.table.rows import Row
from app.formats.table.text import Readable, Text, legible
from app.series.identity import series_key
from app.series.limits import Limits

# With their series keys, the rows of one block may grow by this much.
_KEY_BYTES = 1 << 22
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
        most_rows = max(_KEY_BYTES // (len(fixed) + sum(map(len, columns.labels))), 1)
        self._grids = grids = Grids(self._text, self._layout, columns, options, most_rows)
        numeric = [place for place in (columns.value, columns.weight) if place is not None]
        self._numbers = Numbers(options, self._layout.delimiter, lambda: grids.cells_ahead(numeric))
        self._dates = Dates(options, clock(), lambda: grids.cells_ahead([columns.time or 0]))
        self._keys: dict[tuple[str, ...], bytes] = {}
        self._sum = 0.0
        self._taken = 0
        self.tally = Tally()

    def __iter__(self) -> Iterator[Block]:
        for grid in self._grids:
            if block := self._read(self._chosen(grid)):
                yield block
        if block := self._read_summary(self._grids.summary):
            yield block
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

    def _read_summary(self, summary: list[Row]) -> Block | None:
        """Only a row that provably holds no sample is left out unasked."""
        if not summary:
            return None
        number, cells = summary[0]
        if len(summary) == 1 and len(cells) > 1:
            if not (grid := self._chosen(self._grids.of(summary))):
                return None
            cell = grid.columns[self._columns.value][0]
            if self._grids.is_bare(cells):
                if not self._is_total(grid):
                    return self._read(grid)
            elif not cell.strip() or (is_number(cell) and self._is_total(grid)):
                self.tally.totals += 1
                return None
        spell = self._options.spell
        raise InvalidInput(
            f"row {number}: {shown(legible(self._layout.delimiter.join(cells)))} looks like a summary of the "
            f"table; {spell('skip_footer', str(len(summary)))} leaves it out, "
            f"and {spell('skip_footer', '0')} takes it as data"
        )

    def _is_total(self, grid: Grid) -> bool:
        (total,) = self._column(self._numbers.read, grid, self._columns.value)
        return self._taken > 1 and math.isclose(total, self._sum, rel_tol=1e-6)

    def _chosen(self, grid: Grid) -> Grid:
        for place, wanted in self._columns.where.items():
            cells = self._column(self._texts, grid, place)
            if place == self._columns.guessed_metric and (name := self._options.name) in cells:
                raise InvalidInput(
                    f"row {grid.numbers[cells.index(name)]}: k6 has a metric called {shown(name)} too; "
                    f"choose the one to take, as in {self._options.spell('where', f'metric_name={name}')}"
                )
            grid = grid.only(np.fromiter(map(wanted.__contains__, cells), np.bool_, len(cells)))
            self.tally.filtered += len(cells) - len(grid)
        return grid

    def _read(self, grid: Grid) -> Block | None:
        columns, rows = self._columns, len(grid)
        self._checks.now = self._clock()  # a pipe may run for hours
        read: dict[str, NDArray[np.float64]] = {}
        for role, place, parse, check in (
            ("values", columns.value, self._numbers.read, None),
            ("weights", columns.weight, self._numbers.read, self._checks.check_weight),
            ("times", columns.time, self._dates.read, self._checks.check_time),
        ):
            if place is None or not grid:
                continue
            numbers = read[role] = self._column(parse, grid, place)
            # A histogram lists the values that never occurred too.
            keep = ~np.isnan(numbers) & ((numbers != 0) | (role != "weights"))
            grid, read = grid.only(keep), {role: numbers[keep] for role, numbers in read.items()}
            if check and grid:
                self._check(check, read[role], grid, place)
        self.tally.empty += rows - len(grid)
        if not grid:
            return None
        self._taken += len(grid)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += float(read["values"].sum())
        return Block(
            *self._series(grid), grid.numbers, read["values"], read.get("weights"), read.get("times")
        )

    def _texts(self, cells: list[str]) -> list[str]:
        return parse_each(cells, self._text.repair)

    def _column(self, read: Callable[[list[str]], _Read], grid: Grid, place: int) -> _Read:
        try:
            return read(grid.columns[place])
        except BadCell as bad:
            number, words = grid.numbers[bad.index], grid.columns[place][bad.index].split()
            hint = ""
            if not self._layout.delimiter and not self._taken and len(words) > 1 and is_number(words[-1]):
                hint = f"; if spaces separate columns, choose one, as in {self._options.spell('column', '2')}"
            raise InvalidInput(f"{self._where(number, place)}: {bad.reason}{hint}") from None

    def _where(self, number: int, place: int) -> str:
        return f"row {number}, column {self._header.title(place)}"

    def _check(
        self, check: Callable[[float], None], numbers: NDArray[np.float64], grid: Grid, place: int
    ) -> None:
        for index in sorted((numbers.argmin(), numbers.argmax())):
            try:
                check(float(numbers[index]))
            except OgiveError as error:
                raise _located(error, self._where(grid.numbers[index], place)) from None

    def _series(self, grid: Grid) -> tuple[list[bytes], NDArray[np.intp]]:
        """The grid's series keys, and for each row the index of its key."""
        columns, limits = self._columns, self._checks.limits
        places = [*columns.labels.values(), *([] if columns.name is None else [columns.name])]
        if not places:
            return [series_key(self._options.name or "", self._labels, limits)], np.zeros(len(grid), np.intp)
        texts = list(zip(*(self._column(self._texts, grid, place) for place in places), strict=True))
        keys = {}
        for cells in dict.fromkeys(texts):
            try:
                keys[cells] = self._keys.get(cells) or series_key(
                    self._options.name or cells[-1],
                    self._labels | dict(zip(columns.labels, cells, strict=False)),
                    limits,
                )
            except OgiveError as error:
                raise _located(error, f"row {grid.numbers[texts.index(cells)]}") from None
        self._keys = keys
        indexes = {cells: index for index, cells in enumerate(keys)}
        return list(keys.values()), np.fromiter(map(indexes.__getitem__, texts), np.intp, len(texts))


def _located(error: OgiveError, where: str) -> OgiveError:
    error.message = f"{where}: {error.message}"
    error.args = (error.message,)
    return error
