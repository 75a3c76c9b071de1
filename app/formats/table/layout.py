"""Where the table is in a file: its delimiter, its header, and the title above."""

import enum
import re
from collections import Counter
from dataclasses import dataclass

from app.errors import InvalidInput, shown
from app.formats.table.dates import looks_like_date
from app.formats.table.durations import is_duration
from app.formats.table.numbers import is_number, reading, tidy
from app.formats.table.options import TableOptions
from app.formats.table.rows import split
from app.formats.table.text import Text, folded, legible

SAMPLE_ROWS = 200
_SAMPLE_SIZE = 1 << 17
_LONGEST_DATUM = 400
_DIGIT = re.compile(r"\d")
_MOST_COLUMNS = 16_384  # as in spreadsheets
# Rarest in ordinary text first.
_DELIMITERS = ("\t", ";", "|", ",")
_EXCEL_HINT = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
# A comment, the fence of pasted code, a rule under a header, or the count that ends a database's answer.
_REMARK = re.compile(r'\s*+(?:"?#(?![A-Z/0]+[!?]|N/A|##)|```|[-+=|: ]{3,}$|\(\d+ rows?(?: affected)?\)\s*$)')
_JSON = re.compile(r'\s*+(?:[{\[]\s*$|\[?\s*\{\s*")')
_TAGGED = re.compile(r'\s*"?#\S')
# Meant as a number, though it is none. Taking one for a header would lose its row without a word.
_NEARLY_NUMBER = re.compile(
    r"(?:[<>~≈≤≥$€£(]|(?:about|approx\.?|ca\.?|circa|around|over|under) )? ?[-+]?\.?\d[\d.,]*+ ?\S{0,3}"
    r"|[-+]?(?:nan|inf|infinity|∞)|n/?a|null|none|#[a-z/0]+[!?]?|#{3,}",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\s*\d+:\d\d[\d:.,]*\s*")
_PERCENTILE = re.compile(r"\d{1,3}(?:[.,]\d+)? ?(?:%|th)")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|%|[nuµμm]?s(?:ecs?)?|(?:nano|micro|milli)?seconds|min|minutes|h|hours|[kmgt]?i?b(?:/s|ps)?"
    r"|bytes|count|units?|°?[cf]|utc",
    re.IGNORECASE,
)


class Kind(enum.Enum):
    EMPTY = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


def kind_of(cell: str) -> Kind:
    if not (text := cell.strip()):
        return Kind.EMPTY
    if text.replace(".", "", 1).isdecimal():
        return Kind.NUMBER
    if len(text) > _LONGEST_DATUM or (len(text) > 9 and not _DIGIT.search(text)):
        return Kind.TEXT
    if is_number(text):
        return Kind.NUMBER
    if looks_like_date(text):
        return Kind.DATE
    text = legible(text)
    return Kind.NUMBER if _NEARLY_NUMBER.fullmatch(text) or is_duration(text) else Kind.TEXT


def is_remark(line: str, *, shaped_like_data: bool) -> bool:
    """With no space after it, a # may also begin a label, as in `#1,250`."""
    return bool(_REMARK.match(line)) and not (shaped_like_data and _TAGGED.match(line))


@dataclass(frozen=True, slots=True)
class Line:
    number: int
    text: str
    cells: list[str]
    kinds: list[Kind]

    @property
    def filled(self) -> int:
        return len(self.kinds) - self.kinds.count(Kind.EMPTY)

    @property
    def has_data(self) -> bool:
        return Kind.NUMBER in self.kinds or Kind.DATE in self.kinds

    @property
    def is_remark(self) -> bool:
        return is_remark(self.text, shaped_like_data=len(self.cells) > 1 and self.has_data)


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
        delimiter = _find_delimiter(sample, options, text)
    lines = _split_all(sample, delimiter)
    header, start = _find_header(lines, options, wanted, text)
    data = lines[start:]
    if header and data and _is_units(data):
        del data[0]
    if not data:
        raise InvalidInput(
            f"found no rows of numbers in the input, which begins {shown(legible(sample[0][1]))}; "
            f"expected a table, or one number a line; {pattern_hint(options)}"
        )
    text.skip_to(data[0].number)
    width = len(header.cells) if header else _usual_width(data) or len(data[0].cells)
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


def _split_all(sample: list[tuple[int, str]], delimiter: str) -> list[Line]:
    lines, pending, first = [], "", 0
    for number, text in sample:
        text, first = (f"{pending}\n{text}", first) if pending else (text, number)
        cells = split(text, delimiter)
        pending = text if cells is None else ""
        if cells is not None:
            lines.append(_line(first, text, cells))
    if pending:  # the reader will say so, if the quote is never closed
        lines.append(_line(first, pending, pending.partition("\n")[0].replace('"', "").split(delimiter)))
    return [line for line in lines if line.filled or (not delimiter and line.text == '""')]


def _line(number: int, text: str, cells: list[str]) -> Line:
    if len(cells) > _MOST_COLUMNS:
        raise InvalidInput(f"row {number}: has over {_MOST_COLUMNS} cells; expected one value a line")
    # Alone on a line, a dash is a missing number.
    is_dash = len(cells) == 1 and cells[0].strip() == "-"
    return Line(number, text, cells, [Kind.NUMBER] if is_dash else list(map(kind_of, cells)))


def _usual_width(lines: list[Line]) -> int:
    widths = Counter(len(line.cells) for line in lines if line.has_data)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _fit(lines: list[Line], rivals: str = "") -> tuple[bool, bool]:
    """Whether a delimiter splits most rows of data, and whether it splits a header to match.

    A line that holds one of the `rivals` may be their row of data, and so is no header.
    """
    first = next((index for index, line in enumerate(lines) if line.has_data and len(line.cells) > 1), None)
    if first is None:
        return False, False
    body, width = lines[first:], _usual_width(lines[first:])
    has_header = any(
        len(line.cells) == width and not line.has_data and not any(mark in line.text for mark in rivals)
        for line in lines[:first]
    )
    # A number alone on a line above shows one column, and a mark inside the numbers.
    alone = sum(len(line.cells) == 1 and line.has_data for line in lines[:first])
    return 2 * sum(len(line.cells) > 1 for line in body) > len(body) + alone, has_header


def _find_delimiter(sample: list[tuple[int, str]], options: TableOptions, text: Text) -> str:
    sample = [row for row in sample if not is_remark(row[1], shaped_like_data=True)] or sample
    present = [mark for mark in _DELIMITERS if any(mark in line for _, line in sample)]
    splits = {mark: _split_all(sample, mark) for mark in present}
    fits: dict[str, tuple[bool, bool]] = {}
    for mark, lines in splits.items():
        fits[mark] = _fit(lines, "".join(rival for rival in fits if fits[rival][0]))
    best = max(present, key=fits.__getitem__, default="")
    if best and fits[best][0] and (best != "," or fits[best][1]):
        return best
    whole = _split_all(sample, "")
    if best and fits[best][0]:
        return "" if _commas_are_in_numbers(whole, options) else best
    if not any(is_number(line.cells[0]) for line in whole):
        for mark, lines in splits.items():
            if 2 * sum(len(line.cells) > 1 for line in lines) > len(lines):
                return mark
    # Only on request: "1.5 s" and "20 ms" would otherwise pass for two numbers of one unit.
    if (column := options.column) and not any(text.reads_as(line.cells[0], column) for line in whole):
        lines = _split_all(sample, " ")
        if _fit(lines)[0] and column != "1":
            return " "
    return "" if _spaces_are_in_numbers(whole, options) else " "


def _spaces_are_in_numbers(lines: list[Line], options: TableOptions) -> bool:
    """Tell one column of numbers such as 200 120 from two columns. Other kinds of space never separate."""
    numbers = [line for line in lines if is_number(line.cells[0])]
    spaced = [line for line in numbers if " " in line.cells[0].strip() and '"' not in line.text]
    if not spaced or (options.column and options.column != "1"):
        return True
    # A header of one word shows one column, and so does a number alone, unless it may end a wrapped list.
    header = lines[: lines.index(numbers[0])][-1:]
    if any(" " not in line.text.strip() for line in (*header, *numbers[:-1])):
        return True
    if options.column:
        return False
    spell = options.spell
    raise InvalidInput(
        f"row {spaced[0].number}: {shown(spaced[0].text.strip())} is ambiguous: one number with "
        f"{spell('delimiter', 'none')}, or separate columns, of which {spell('column', '1')} takes the first"
    )


def _commas_are_in_numbers(lines: list[Line], options: TableOptions) -> bool:
    """Tell one column of numbers such as 12,5 from two columns with no header."""
    first = next((index for index, line in enumerate(lines) if is_number(line.cells[0])), len(lines))
    body = [tidy(line.cells[0]) for line in lines[first:]]
    with_comma = [text for text in body if "," in text]
    if 2 * sum(is_number(text) and not text.endswith(",") for text in with_comma) <= len(with_comma):
        return False
    # Such as 12.5,3 among them, which is no number with either mark.
    if any(re.fullmatch(r"[-\d.,]+", text) and not is_number(text) for text in with_comma):
        return False
    if any(name and name.isdigit() and name != "1" for name in (options.column, options.weight_column)):
        return False
    if options.decimal or len(with_comma) < len(body) or (first and "," not in lines[first - 1].text):
        return True
    if options.column:
        return False
    spell, example = options.spell, with_comma[0]
    choices = [
        f"{value:.15g} with {spell('decimal', word)}"
        for mark, word in ((",", "comma"), (".", "point"))
        if (value := reading(example, mark)) is not None
    ]
    raise InvalidInput(
        f"row {lines[first].number}: {shown(example)} is ambiguous: "
        + "".join(f"{choice}, or " for choice in choices)
        + f"separate columns, of which {spell('column', '1')} takes the first"
    )


def _find_header(
    lines: list[Line], options: TableOptions, wanted: list[str], text: Text
) -> tuple[Line | None, int]:
    """The header, and the index of the first line after it."""
    said = options.choice("header")
    if said == "no" or not lines:
        return None, 0
    start = _first_data(lines)
    if wanted:
        for index, line in enumerate(lines):
            cells = [cell.removeprefix("#") for cell in line.cells]
            if all(any(text.reads_as(cell, name) for cell in cells) for name in wanted):
                # A group's name may repeat that of its column.
                after = lines[index + 1 : start][:1]
                if not (after and after[0].filled > line.filled):
                    return line, index + 1
    # A header such as 2026 looks like data, but is too large to be a column's number.
    column = options.column or ""
    first = [cell.strip() for cell in lines[start].cells] if start < len(lines) else []
    if column in first and column.isdecimal() and float(column) > len(first):
        return lines[start], start + 1
    if (found := _likeliest_header(lines, start)) is not None:
        return lines[found], found + 1
    if _names_percentiles(lines[start : start + 2]):
        return lines[start], start + 1
    if said == "yes":
        return lines[min(start, len(lines) - 1)], start + 1
    return None, next((i for i, line in enumerate(lines) if line.has_data and not _is_detail(line)), start)


def _names_percentiles(lines: list[Line]) -> bool:
    """Whether the first of two lines is a header such as `route,50%,99%`, which looks like data."""
    if len(lines) < 2 or len(lines[0].cells) < 2 or Kind.DATE in lines[0].kinds:
        return False
    cells = zip(lines[0].cells, lines[0].kinds, lines[1].cells, strict=False)
    pairs = [(cell.strip(), below.strip()) for cell, kind, below in cells if kind is Kind.NUMBER]
    return bool(pairs) and all(
        _PERCENTILE.fullmatch(cell) and not _PERCENTILE.fullmatch(below) for cell, below in pairs
    )


def _is_detail(line: Line) -> bool:
    """Such as `# Exported: 2026-01-31` or `Rows:,300`."""
    return line.is_remark or line.cells[0].rstrip().endswith(":")


def _shape(line: Line) -> list[Kind]:
    """Its kinds, with 00:00:01.5 as a number: it may share a column with 12ms."""
    pairs = zip(line.cells, line.kinds, strict=True)
    return [Kind.NUMBER if _CLOCK.fullmatch(cell) else kind for cell, kind in pairs]


def _first_data(lines: list[Line]) -> int:
    """The first line with a number or a date where the rest of the table has them."""
    body = [line for line in lines if line.has_data and not _is_detail(line)]
    body = body or [line for line in lines if line.has_data and not line.is_remark]
    if not body:
        return len(lines)
    width = _usual_width(body)
    columns = zip(*(_shape(line) for line in body if len(line.kinds) == width), strict=True)
    usual = [Counter(k for k in reversed(kinds) if k is not Kind.EMPTY).most_common(1) for kinds in columns]
    shape = [top[0][0] if top else Kind.EMPTY for top in usual]

    def is_data(line: Line) -> bool:
        pairs = zip(_shape(line), shape, strict=False)
        return any(kind is expected and kind in (Kind.NUMBER, Kind.DATE) for kind, expected in pairs)

    start = lines.index(next(filter(is_data, body), body[0]))
    # Details such as `Rows,300` above a wider table.
    for index in range(start, len(lines)):
        if len(lines[index].cells) >= width:
            return index if not lines[index].has_data and index + 1 < len(lines) else start
    return start


def _likeliest_header(lines: list[Line], start: int) -> int | None:
    if start < len(lines) and not lines[start].has_data:
        return start
    above = [index for index in range(start) if not _is_detail(lines[index])]
    if start and not above and lines[start - 1].text.startswith("#") and start < len(lines):
        # Plotting tools write the header as a comment.
        return start - 1 if len(lines[start - 1].cells) == len(lines[start].cells) > 1 else None
    if not above:
        return None
    if all(len(line.cells) == 1 for line in lines):
        return above[-2] if len(above) > 1 and _is_units(lines[above[-1] :]) else above[-1]
    most = max(lines[index].filled for index in above)
    if most == 1 and start < len(lines):
        last = lines[above[-1]]
        pairs = zip(last.kinds, lines[start].kinds, strict=False)
        heads_numbers = (Kind.TEXT, Kind.NUMBER) in pairs and len(last.cells) == len(lines[start].cells)
        return above[-1] if heads_numbers else None
    fullest = [index for index in above if lines[index].filled == most]
    # A blank line ends a title. Otherwise take the first: the others are then reported, not passed over.
    after_gap = [i for i in fullest[1:] if lines[i].number - lines[i - 1].number > 1]
    return after_gap[-1] if after_gap else fullest[0]


def _is_units(lines: list[Line]) -> bool:
    """Whether the first line is a row of units, or a rule, under the header."""
    if len(lines) < 2 or lines[0].has_data:
        return False
    pairs = zip(lines[0].cells, lines[1].kinds, strict=False)
    over_numbers = [folded(legible(cell)) for cell, kind in pairs if kind is Kind.NUMBER and cell.strip()]
    if not over_numbers or not all(map(_UNIT.fullmatch, over_numbers)):
        return False
    # A dash beside a label is a missing value.
    return set(over_numbers) != {"-"} or all(cell.strip() in ("", "-") for cell in lines[0].cells)
