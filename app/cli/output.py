"""Printing. Names and labels come from anyone who can write, so they must stay plain text."""

import csv
import io
import json
import math
import re
import sys
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TypeAlias

Cell: TypeAlias = str | float | None

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r\n]")
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]+(?:\.[0-9]+)?")


def printable(text: str) -> str:
    """With escapes in place of whatever could move the cursor, reorder a line or hide."""
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def say(line: str) -> None:
    """A line for the person, on stderr."""
    print(printable(line), file=sys.stderr, flush=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def rounded(value: float) -> str:
    """Whole digits in full, and decimals up to five significant digits."""
    if value and not 1e-4 <= abs(value) < 1e15:
        return f"{value:.5g}"
    decimals = max(4 - math.floor(math.log10(abs(value))), 0) if value else 0
    text = f"{value:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    visible = (character for character in text if unicodedata.category(character) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Cell]], text_columns: int) -> None:
    """The first `text_columns` columns go to the left, the others to the right."""
    encoding = sys.stdout.encoding

    def written(cell: Cell) -> str:
        if isinstance(cell, str):
            return printable(cell).encode(encoding, "backslashreplace").decode(encoding)
        return "-" if cell is None else rounded(cell)

    lines = [list(map(written, row)) for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = []
        for place, (cell, width) in enumerate(zip(line, widths, strict=True)):
            padding = " " * (width - _width(cell))
            cells.append(cell + padding if place < text_columns else padding + cell)
        print("  ".join(cells).rstrip())


def print_csv(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """Numbers keep all their digits. Text that a spreadsheet would run as a formula gets a leading quote."""
    on_terminal = sys.stdout.isatty()
    if not on_terminal and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")

    def written(cell: Cell) -> Cell:
        if not isinstance(cell, str):
            return int(cell) if cell is not None and cell % 1 == 0 and abs(cell) < 1e15 else cell
        if _FORMULA.match(cell) and not _PLAIN_NUMBER.fullmatch(cell):
            cell = "'" + cell
        # The writer quotes only its own line end, but readers end a row at a bare CR too.
        return printable(cell) if on_terminal else cell.replace("\r", "\\r")

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(written, header))
    writer.writerows(map(written, row) for row in rows)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2))
