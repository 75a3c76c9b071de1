"""Where the table is in a file: its delimiter, its header, and the title above."""

import re
from dataclasses import dataclass

from app.errors import InvalidInput, shown
from app.formats.table.code_page import legible
from app.formats.table.delimiter import find_delimiter
from app.formats.table.header_row import find_header, is_units
from app.formats.table.lines import Line, split_all, usual_width
from app.formats.table.options import TableOptions
from app.formats.table.text import Text

SAMPLE_ROWS = 200
_SAMPLE_SIZE = 1 << 17
_EXCEL_HINT = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
_JSON = re.compile(r'\s*+(?:[{\[]\s*$|\[?\s*\{\s*")')


@dataclass(frozen=True, slots=True)
class Layout:
    delimiter: str
    header: list[str] | None
    width: int
    first_row: int  # where the data starts, counted from 1
    sample: list[Line]  # the first rows of data
    sampled_all: bool


def find_layout(text: Text, options: TableOptions) -> Layout:
    """Uses up the lines above the data."""
    text.skip_to(options.skip_rows + 1)
    sample, sampled_all = first_lines(text)
    delimiter = options.choice("delimiter")
    if sample and (hint := _EXCEL_HINT.fullmatch(sample[0][1])):
        delimiter = hint[1] if delimiter is None else delimiter
        del sample[0]
    if not sample:
        raise InvalidInput("the input is empty; expected a table, or one number a line")
    if sample[0][1].lstrip().startswith(("<?xml", "<testResults", "<!DOCTYPE", "<html")):
        raise InvalidInput("expected a table, but this is XML or HTML; have the tool save CSV")
    opening = next((line for _, line in sample if not line.lstrip().startswith(("#", "//", "```"))), "")
    if _JSON.match(opening):
        raise InvalidInput(
            "expected a table, but this is JSON; send it as JSON, with nothing before it, "
            f"or read its lines as records with {options.spell('format', 'json')}"
        )
    wanted = [name for name in (options.column, options.time_column) if name and not name.isdigit()]
    if delimiter is None:
        delimiter = find_delimiter(sample, options, text)
    lines = split_all(sample, delimiter)
    header, start = find_header(lines, options, wanted, text)
    data = lines[start:]
    if header and data and is_units(data):
        del data[0]
    if not data:
        raise InvalidInput(
            f"found no rows of numbers in the input, which begins {shown(legible(sample[0][1]))}; "
            f"expected a table, or one number a line; {pattern_hint(options)}"
        )
    text.skip_to(data[0].number)
    width = len(header.cells) if header else usual_width(data) or len(data[0].cells)
    return Layout(delimiter, header.cells if header else None, width, data[0].number, data, sampled_all)


def pattern_hint(options: TableOptions) -> str:
    example = options.spell("pattern", "'took (?P<ms>[0-9.]+)'")
    return f"a text log needs an expression, as in {example}"


def first_lines(text: Text) -> tuple[list[tuple[int, str]], bool]:
    """Some lines that aren't blank, with their numbers, and whether there are no more."""
    sample: list[tuple[int, str]] = []
    size = 0
    for number, line in enumerate(text.ahead(), text.next_number):
        if len(sample) >= SAMPLE_ROWS or (size > _SAMPLE_SIZE and len(sample) > 2):
            return sample, False
        if line.strip():
            sample.append((number, line))
            size += len(line)
    return sample, not text.paused
