"""All the inputs of one push, as batches. The same inputs and options always give the same batches."""

import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from app.cli.exits import Exit, Failure
from app.cli.push.json_files import JsonReader, is_json
from app.cli.push.source import Piece, opened, title
from app.cli.push.tables import block_pieces
from app.errors import InvalidParameter, LimitExceeded, OgiveError, shown
from app.formats.table import TableOptions, TableReader
from app.series.limits import Limits
from app.series.times import parse_duration


class Inputs:
    def __init__(self, paths: list[str], options: TableOptions, batch_bytes: int) -> None:
        self._paths = paths
        self._options = options
        self._batch_bytes = batch_bytes
        self._limits = _limits_from_environment()
        # Of the last reading.
        self.skipped = 0
        self.notes: list[str] = []

    def batches(self, advance: Callable[[int], None]) -> Iterator[Piece]:
        """Read the inputs from the start. Raises Failure."""
        self.skipped, self.notes = 0, []
        for path in self._paths:
            body, values, end = bytearray(), 0, ""
            for piece in self._pieces(path, advance):
                if body and len(body) + len(piece.body) > self._batch_bytes:
                    yield Piece(bytes(body), values, f"{end} of {title(path)}")
                    body, values = bytearray(), 0
                body += piece.body
                values, end = values + piece.values, piece.end
            if body:
                yield Piece(bytes(body), values, f"{end} of {title(path)}")

    def _pieces(self, path: str, advance: Callable[[int], None]) -> Iterator[Piece]:
        try:
            with opened(path, advance) as source:
                if is_json(source, self._options):
                    yield from JsonReader(source, self._options, self._limits, self._batch_bytes)
                    return
                reader = TableReader(source, self._options, self._limits, time.time)
                for block in reader:
                    yield from block_pieces(block, self._batch_bytes)
                self.skipped += reader.tally.empty
                self.notes += [note for note in reader.notes() if note not in self.notes]
        except OgiveError as error:
            failure = Failure(
                Exit.USAGE if isinstance(error, InvalidParameter) else Exit.BAD_INPUT,
                f"{title(path)}: {error.message}",
            )
            if isinstance(error, LimitExceeded):
                failure.advice.append(f"If the server allows more, set OGIVE_{error.code.upper()} here too.")
            raise failure from None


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
