"""Reads a table in blocks of rows, in memory that doesn't grow with the file."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from app.errors import InvalidInput, OgiveError, shown
from app.formats.batch import Batch
from app.formats.table.block import Block
from app.formats.table.cells import Ambiguous, BadCell, is_missing, parse_each
from app.formats.table.code_page import legible
from app.formats.table.columns import Chooser, holds_summaries
from app.formats.table.dates import Dates
from app.formats.table.durations import converted
from app.formats.table.grid import Column, Grid, combined
from app.formats.table.header import Header
from app.formats.table.layout import pattern_hint
from app.formats.table.notes import column_notes, transactions_note
from app.formats.table.numbers import Numbers, is_number
from app.formats.table.presets import TRANSACTION, safe_label
from app.formats.table.sources.base import Table
from app.formats.table.sources.delimited import Delimited
from app.formats.table.values import Values
from app.series.identity import series_key

# Each row may be a series of its own. A block has so few rows that their keys stay within this size.
_KEY_BYTES = 1 << 22
_Read = TypeVar("_Read")
_Floats = NDArray[np.float64]


class _BadRows(Exception):
    """Rows that were counted as bad. The grid is to be read again without them."""

    def __init__(self, numbers: NDArray[np.int64]) -> None:
        self.numbers = numbers


class TableReader:
    """Iterate once. Creating it and iterating raise OgiveError only, apart from what the stream raises.

    `batch` checks weights and times and makes the series keys, but no rows are added to it.
    """

    def __init__(self, table: Table, batch: Batch, clock: Callable[[], float]) -> None:
        self._table = table
        self._options = options = table.options
        self._clock = clock
        self._batch = batch
        self._labels = options.labels()
        fixed = series_key(options.name or "x", self._labels, batch.limits)
        self._header = Header(table)
        chooser = Chooser(table, self._header)
        self._columns = columns = chooser.choose()
        self._most_rows = max(_KEY_BYTES // (len(fixed) + sum(map(len, columns.labels))), 1)
        numeric = [place for place in (columns.value, columns.weight) if place is not None]
        delimiter = None if table.typed else table.delimiter
        self._numbers = Numbers(options, delimiter, lambda: table.cells_ahead(numeric))
        missing = options.missing + (columns.preset.missing if columns.preset else ())
        self._values = Values(options, self._numbers, columns.unit, missing)
        dated = [*columns.time[:1], *([] if columns.since is None else [columns.since, columns.value])]
        self._dates = Dates(options, clock(), lambda: table.cells_ahead(dated))
        self._start = self._dates.given_start()
        self._column_notes = list(column_notes(table, self._header, chooser, columns))
        self._keys: dict[tuple[str, ...], bytes] = {}
        self._sum = 0.0
        self._transactions = 0
        self.tally = table.tally

    def __iter__(self) -> Iterator[Block | None]:
        """None stands for a pause of the input, and all rows before it have been given."""
        table, tally = self._table, self.tally
        for grid in table.grids(self._columns, self._most_rows):
            if grid is None:
                yield None
                continue
            table.current_grid = grid
            if block := self._read_valid_rows(grid):
                yield block
        if isinstance(table, Delimited) and table.summary and (block := self._read_summary(table)):
            yield block
        if tally.bad and not tally.taken:
            raise InvalidInput(f"no row can be read; {tally.last_bad}")
        if tally.filtered and not tally.taken and not tally.empty:
            example = self._options.spell("where", "column=value")
            raise InvalidInput(f"no row has {self._filter()}; {example} chooses the rows")
        if tally.other and tally.other == tally.skipped and not tally.taken:
            raise InvalidInput(
                f"no record is a sample; {self._options.spell('format', 'json')} reads them all"
            )

    def notes(self) -> list[str]:
        """What was assumed or left out so far, for a user who is watching."""
        tally, values, spell = self.tally, self._values, self._options.spell
        notes = self._column_notes + self._table.notes()
        if values.had_durations and not self._columns.by_preset:
            notes.append(f"Durations were converted to {values.wanted_unit} (see {spell('unit')}).")
        if values.had_bare_numbers and self._options.unit and not self._columns.unit:
            notes.append(
                f"Numbers with no unit were taken to be in {values.wanted_unit} already; "
                f"if they are not, {spell('column_unit')} names theirs."
            )
        if self._transactions:
            notes.append(transactions_note(self._options.name, self._transactions))
        if tally.filtered:
            notes.append(f"Took the rows with {self._filter()}, and left {tally.filtered:,} others.")
        if tally.totals:
            notes.append(f"Left out the row of totals at the end ({spell('skip_footer', '0')} keeps it).")
        notes += tally.notes()
        if self._table.code_page.assumed_western:
            notes.append(f"The text is not UTF-8, and was read as Windows-1252 (see {spell('encoding')}).")
        if self._dates.assumed_utc and not (self._columns.preset and self._columns.preset.utc):
            notes.append(f"Times with no zone were read as UTC (see {spell('timezone')}).")
        return notes

    def _filter(self) -> str:
        return " and ".join(
            f"{' or '.join(map(shown, sorted(values)))} in column {self._header.title(place)}"
            for place, values in self._columns.where.items()
        )

    def _read_summary(self, table: Delimited) -> Block | None:
        """Leave out the summary row if it is certain to be no sample; otherwise ask for `skip_footer`."""
        number, cells = table.summary[0]
        if len(table.summary) == 1 and len(cells) > 1:
            if not (grid := self._chosen(table.grid_of(table.summary))):
                return None
            cell = grid.columns[self._columns.value].at(0)
            if table.is_bare(cells):
                if not self._is_total(cell):
                    return self._read_valid_rows(grid)
            elif is_missing(cell.strip()) or self._is_total(cell) or holds_summaries(self._header):
                self.tally.totals += 1
                return None
        spell = self._options.spell
        raise InvalidInput(
            f"row {number}: {shown(legible((table.delimiter or '').join(cells)))} looks like a summary of "
            f"the table; {spell('skip_footer', str(len(table.summary)))} leaves it out, "
            f"and {spell('skip_footer', '0')} takes it as data"
        )

    def _is_total(self, cell: str) -> bool:
        try:
            (total,) = self._values.read([cell])
        except BadCell:
            return False
        return self.tally.taken > 1 and math.isclose(total, self._sum, rel_tol=1e-6)

    def _read_valid_rows(self, grid: Grid) -> Block | None:
        tally = self.tally
        before = tally.filtered, tally.other
        while grid:
            try:
                return self._read(self._chosen(grid))
            except _BadRows as bad:
                grid = grid.only(~np.isin(grid.numbers, bad.numbers))
                tally.filtered, tally.other = before
        return None

    def _chosen(self, grid: Grid) -> Grid:
        columns = self._columns
        if columns.only is not None and columns.preset and columns.preset.only:
            column, is_sample = (
                grid.columns[columns.only].distinct(),
                re.compile(columns.preset.only[1]).match,
            )
            keep = column.spread(np.array([bool(is_sample(cell)) for cell in column.cells], np.bool_))
            self.tally.other += len(grid) - int(keep.sum())
            grid = grid.only(keep)
        for place, wanted in columns.where.items():
            column = self._texts(grid, place)
            if place == columns.guessed_metric and (name := self._options.name) in column.cells:
                example = self._options.spell("where", f"{self._header.name(place)}={name}")
                raise InvalidInput(
                    f"row {grid.numbers[column.row_of(column.cells.index(name))]}: k6 has a metric called "
                    f"{shown(name)} too; choose the one to take, as in {example}"
                )
            keep = column.spread(np.array([cell in wanted for cell in column.cells], np.bool_))
            self.tally.filtered += len(grid) - int(keep.sum())
            grid = grid.only(keep)
        return grid

    def _read(self, grid: Grid) -> Block | None:
        columns, rows = self._columns, len(grid)
        self._batch.now = self._clock()  # a pipe may run for hours
        read: dict[str, _Floats] = {}
        for role, place, parse, check in (
            ("values", columns.value, self._read_values, None),
            ("weights", columns.weight, self._read_weights, self._batch.check_weight),
            ("times", columns.time[0] if columns.time else None, self._read_times, self._batch.check_time),
        ):
            if place is None or not grid:
                continue
            numbers = read[role] = parse(grid, place)
            # Rows of weight 0 are left out too: a histogram also lists values that never occurred.
            keep = ~np.isnan(numbers) & ((numbers != 0) | (role != "weights"))
            grid, read = grid.only(keep), {role: numbers[keep] for role, numbers in read.items()}
            if check and grid:
                self._check(check, read[role], grid, place)
        keys, series = self._series(grid) if grid else ([], np.zeros(0, np.intp))
        self.tally.empty += rows - len(grid)
        if not grid:
            return None
        self.tally.taken += len(grid)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += float(read["values"].sum())
        buckets = bool(columns.by_preset and columns.preset and columns.preset.weight)
        return Block(
            keys, series, grid.numbers, read["values"], read.get("weights"), read.get("times"), buckets
        )

    def _read_values(self, grid: Grid, place: int) -> _Floats:
        if (since := self._columns.since) is None:
            return self._floats(self._values.read, grid.columns[place], grid, place)
        start, end = (self._floats(self._dates.read, grid.columns[at], grid, at) for at in (since, place))
        if (backwards := end < start).any():
            problem = f"is before {self._header.title(since)}, but the later column goes first"
            error = InvalidInput(f"{self._where(grid, int(backwards.argmax()), place)}: {problem}")
            self._reject(error, grid, lambda: backwards)
        # As a float, a Unix time is good to a microsecond.
        return converted(np.round((end - start) * 1e6), "us", self._values.wanted_unit)

    def _read_weights(self, grid: Grid, place: int) -> _Floats:
        return self._floats(self._numbers.read, grid.columns[place], grid, place)

    def _read_times(self, grid: Grid, place: int) -> _Floats:
        column = grid.columns[place]
        if self._start is not None:
            return self._start + self._floats(self._dates.read_offsets, column, grid, place)
        if len(self._columns.time) > 1:
            parts = [map(str.strip, grid.columns[part].by_row()) for part in self._columns.time]
            column = Column(list(map(_joined_time, *parts)))
        return self._floats(self._dates.read, column, grid, place)

    def _floats(
        self, read: Callable[[list[str]], _Floats], column: Column, grid: Grid, place: int
    ) -> _Floats:
        return column.spread(self._cells(read, column, grid, place))

    def _texts(self, grid: Grid, place: int) -> Column:
        column, repair = grid.columns[place].distinct(), self._table.code_page.repair
        return Column(self._cells(lambda cells: parse_each(cells, repair), column, grid, place), column.codes)

    def _cells(self, read: Callable[[list[str]], _Read], column: Column, grid: Grid, place: int) -> _Read:
        try:
            return read(column.cells)
        except BadCell as bad:
            where = self._where(grid, column.row_of(bad.index), place)
            if isinstance(bad.error, Ambiguous):
                raise InvalidInput(f"{where}: {bad}") from None
            error = InvalidInput(f"{where}: {bad}{self._hint(column.cells[bad.index], place)}")
        self._reject(error, grid, lambda: column.spread(_failing(lambda cell: read([cell]), column.cells)))

    def _hint(self, cell: str, place: int) -> str:
        options, words = self._options, cell.split()
        if place != self._columns.value or is_number(cell):
            return ""
        if self._table.delimiter == "" and not self.tally.taken and len(words) > 1:
            if is_number(words[-1]):
                example = options.spell("column", str(len(words)))
                return f"; if spaces separate columns, choose one, as in {example}; {pattern_hint(options)}"
            if len(words) > 2:
                return f"; {pattern_hint(options)}"
        return f"; if it means no value, say so with {options.spell('missing', shown(legible(cell), 30))}"

    def _reject(self, error: OgiveError, grid: Grid, failing: Callable[[], NDArray[np.bool_]]) -> NoReturn:
        """Refuse the input; or, if bad rows are skipped, count all that fail as this one did."""
        self.tally.reject(error, 0)
        if not len(numbers := grid.numbers[failing()]):
            raise error
        self.tally.bad += len(numbers)
        raise _BadRows(numbers)

    def _where(self, grid: Grid, row: int, place: int) -> str:
        return f"row {grid.numbers[row]}, column {self._header.title(place)}"

    def _check(self, check: Callable[[float], None], numbers: _Floats, grid: Grid, place: int) -> None:
        for row in sorted((int(numbers.argmin()), int(numbers.argmax()))):
            try:
                check(float(numbers[row]))
            except OgiveError as error:
                located = _located(error, self._where(grid, row, place))
                self._reject(located, grid, lambda: _failing(check, numbers.tolist()))

    def _series(self, grid: Grid) -> tuple[list[bytes], NDArray[np.intp]]:
        """The grid's series keys in the order of their first rows, and for each row the index of its key."""
        columns = self._columns
        labels = {label: self._texts(grid, place) for label, place in columns.labels.items()}
        if columns.cleans_labels:
            for label, column in labels.items():
                labels[label] = Column([safe_label(label, cell) for cell in column.cells], column.codes)
        transactions = 0
        if columns.message is not None:
            messages = grid.columns[columns.message].distinct()
            marks = np.array([cell.lstrip().startswith(TRANSACTION) for cell in messages.cells], np.intp)
            labels["transaction"] = Column(["", "true"], codes := messages.spread(marks))
            transactions = int(codes.sum())
        names = [] if columns.name is None else [self._texts(grid, columns.name)]
        combinations, firsts, series = combined([*labels.values(), *names], len(grid))

        def identity(cells: tuple[str, ...]) -> tuple[str, dict[str, str]]:
            return self._options.name or cells[-1], self._labels | dict(zip(labels, cells, strict=False))

        def check(cells: tuple[str, ...]) -> None:
            series_key(*identity(cells), self._batch.limits)

        keys = {}
        for cells, row in zip(combinations, firsts, strict=True):
            try:
                keys[cells] = self._keys.get(cells) or self._batch.key(*identity(cells))
            except OgiveError as error:
                if not _failing(check, [cells])[0]:
                    raise  # the batch is refused as a whole
                located = _located(error, f"row {grid.numbers[row]}")
                self._reject(located, grid, lambda: _failing(check, combinations)[series])
        self._keys = keys
        self._transactions += transactions
        return list(keys.values()), series


def _joined_time(first: str, second: str, zone: str = "") -> str:
    if is_missing(first) or is_missing(second):
        return ""
    return f"{first} {second}" if is_missing(zone) else f"{first} {second} {zone}"


def _failing(attempt: Callable[[Any], object], items: Sequence[Any]) -> NDArray[np.bool_]:
    failed = set()
    for item in set(items):
        try:
            attempt(item)
        except (BadCell, OgiveError) as error:
            if not (isinstance(error, BadCell) and isinstance(error.error, Ambiguous)):
                failed.add(item)
    return np.fromiter(map(failed.__contains__, items), np.bool_, len(items))


def _located(error: OgiveError, where: str) -> OgiveError:
    error.message = f"{where}: {error.message}"
    error.args = (error.message,)
    return error
