"""One input as pieces, whatever kind of file it is."""

import contextlib
import dataclasses
import itertools
import os
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from app.cli.exits import Exit, Failure
from app.cli.output import say
from app.cli.push.json_files import JsonReader
from app.cli.push.preview import Preview
from app.cli.push.source import Input, Piece, is_gzip, seekable, title, unpacked
from app.cli.push.tables import block_pieces
from app.errors import InvalidInput, InvalidParameter, LimitExceeded, OgiveError, shown
from app.formats.batch import Batch
from app.formats.stream import Source
from app.formats.table import TableOptions, TableReader
from app.formats.table.sources.base import Table
from app.formats.table.sources.detect import holds_samples, open_table, refuse_options
from app.series.limits import Limits
from app.series.times import parse_duration

_PARQUET, _ZIP = b"PAR1\x15", b"PK\x03\x04"
# So many lines without a value may be just a title and a header, and are waited on without a message.
_QUIET_LINES = 3


class Reading:
    """Iterate once; that raises Failure. None stands for a pause, and all before it has been given."""

    def __init__(
        self,
        stream: Input,
        path: str,
        options: TableOptions,
        piece_bytes: int,
        preview: Preview | None = None,
    ) -> None:
        self._stream = stream
        self._path = path
        self._options = options
        self._piece_bytes = piece_bytes
        self._preview = preview
        self._limits = _limits_from_environment()
        self._reader: TableReader | JsonReader | None = None
        self._empty_row = ""
        self._lines_at_start = 0

    def notes(self) -> list[str]:
        return self._reader.notes() if self._reader else []

    def skipped(self) -> Counter[str]:
        """How many rows gave no value, by what to call them; `{s}` is the place of a plural's s."""
        if not self._reader:
            return Counter()
        tally, row = self._reader.tally, self._empty_row
        empty = "empty cell{s}" if row == "cell" else row + "{s} with no value"
        other = "sub-result{s}" if row == "sample" else "other line{s}"
        return Counter({empty: tally.empty, other: tally.other, "bad row{s}": tally.bad})

    def __iter__(self) -> Iterator[Piece | None]:
        try:
            yield from self._pieces_once_detected()
        except OgiveError as error:
            failure = Failure(
                Exit.USAGE if isinstance(error, InvalidParameter) else Exit.BAD_INPUT,
                f"{title(self._path)}: {error.message}",
            )
            if isinstance(error, LimitExceeded):
                failure.advice.append(f"If the server allows more, set OGIVE_{error.code.upper()} here too.")
            raise failure from None

    def _pieces_once_detected(self) -> Iterator[Piece | None]:
        """A slow input's first lines may not show its format, so it is read again until it gives a value."""
        has_complained = False
        while True:
            pieces = self._pieces()
            try:
                first = list(itertools.islice(pieces, 1))
                if first != [None] or not self._stream.rewind():
                    break
                problem = (self._reader and self._reader.tally.last_bad) or "no line holds a value"
            except InvalidInput as error:
                if not self._stream.rewind():
                    raise
                problem = error.message
            if not has_complained and self._lines_at_start > _QUIET_LINES:
                has_complained = True
                say(f"Waiting for more of {title(self._path)}. So far: {problem}")
            self._reader = None
            yield None
        yield from first
        yield from pieces

    def _pieces(self) -> Iterator[Piece | None]:
        options, raw = self._options, Source(self._stream)
        source = unpacked(raw)
        self._lines_at_start = source.start.count(b"\n")
        with contextlib.ExitStack() as stack:
            if source.start.startswith((_PARQUET, _ZIP)):
                if is_gzip(raw.start):
                    raise InvalidInput(
                        "this is a Parquet file or a workbook inside gzip; unpack it with gunzip"
                    )
                table = self._binary_table(source.start, stack.enter_context(seekable(self._stream, source)))
            elif holds_samples(source, options):
                self._reader = JsonReader(source, options, self._limits, self._piece_bytes, self._preview)
                yield from self._reader
                return
            else:
                table = open_table(source, options, self._limits)
            self._empty_row = table.empty_row
            self._reader = TableReader(table, Batch(self._limits, time.time()), time.time)
            for block in self._reader:
                if block is None:
                    yield None
                elif self._preview:
                    self._preview.add_block(block)
                    yield Piece(b"", block.count, "")
                else:
                    yield from block_pieces(block, self._piece_bytes)

    def _binary_table(self, start: bytes, file: Any) -> Table:
        options, for_text = self._options, ("pattern", "records", "delimiter", "encoding")
        if start.startswith(_ZIP):
            from app.formats.table.sources.workbook import Sheet

            refuse_options(options, for_text, "a workbook")
            return Sheet(file, options)
        from app.formats.table.sources.parquet import Parquet

        refuse_options(options, (*for_text, "sheet", "header", "skip_rows", "skip_footer"), "a Parquet file")
        return Parquet(file, options)


def _limits_from_environment() -> Limits:
    """Checking here, as the server will, lets a message name the row before anything is stored."""
    given = {}
    for field in dataclasses.fields(Limits):
        if text := os.environ.get(name := f"OGIVE_{field.name.upper()}"):
            parse: Any = parse_duration if field.name == "max_future" else type(field.default)
            try:
                given[field.name] = parse(text)
            except ValueError:
                raise Failure(Exit.USAGE, f"{name}: expected a limit, got {shown(text)}") from None
    return Limits(**given)
