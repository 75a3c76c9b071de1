"""Which column holds what: from the options, from a known tool's header, or from the cells."""

import re
from dataclasses import dataclass, field
from unicodedata import normalize

from app.errors import InvalidInput, InvalidParameter, shown
from app.formats.table.layout import Kind, Layout
from app.formats.table.options import TableOptions
from app.formats.table.text import Text, folded, legible

_MOST_LISTED = 40
_MOST_UNDECODED = 100
_JMETER = {"timestamp", "elapsed", "label"}
_K6 = {"metricname", "timestamp", "metricvalue"}
_K6_LABELS = ("name", "method", "status")
_K6_LATENCY = "http_req_duration"
_TIME_HEADER = re.compile(r"time|date|epoch|unix|^ts?$|(?:ed|start|end)at$")
_UNIX_TIME = re.compile(r"1\d{9}(?:\d{3}){0,3}(?:[.,]\d+)?", re.ASCII)


@dataclass(slots=True)
class Columns:
    """Positions in a row, from 0."""

    value: int
    time: int | None = None
    weight: int | None = None
    name: int | None = None
    labels: dict[str, int] = field(default_factory=dict)
    # A row is taken if each of these cells is one of the values.
    where: dict[int, set[str]] = field(default_factory=dict)
    tool: str | None = None
    # The column of k6's metric names, if a metric was picked for want of one called like the series.
    guessed_metric: int | None = None

    @property
    def used(self) -> list[int]:
        places = [self.value, self.time, self.weight, self.name, *self.labels.values(), *self.where]
        return [place for place in places if place is not None]


class Header:
    """Finds columns by name or number, and names them in messages."""

    def __init__(self, layout: Layout, text: Text, options: TableOptions) -> None:
        self._layout = layout
        self._text = text
        self._options = options
        self._cells = list(layout.header or ())
        if len(self._cells) > 1 and self._cells[0].strip("# "):
            self._cells[0] = self._cells[0].removeprefix("#")
        self._folded = [folded(legible(cell)) for cell in self._cells]
        self._undecoded = [place for place, cell in enumerate(self._cells) if legible(cell) != cell.strip()]

    def title(self, place: int) -> str:
        name = legible(self._cells[place]) if place < len(self._cells) else ""
        return shown(name, 40) if name else str(place + 1)

    def _listed(self, places: list[int]) -> str:
        more = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
        return ", ".join(map(self.title, places[:_MOST_LISTED])) + more

    def _inventory(self) -> str:
        if not self._cells:
            return f"the table has no header, so its columns go by number, from 1 to {self._layout.width}"
        return f"the columns are {self._listed(list(range(len(self._cells))))}"

    def _matches(self, name: str) -> list[int]:
        exact = [place for place, cell in enumerate(self._cells) if cell.strip() == name]
        key = folded(name)
        alike = [place for place, cell in enumerate(self._folded) if cell == key]
        return (
            exact
            or alike
            or [
                place
                for place in self._undecoded[:_MOST_UNDECODED]
                if self._text.reads_as(self._cells[place], name)
            ]
        )

    def find(self, option: str, name: str) -> int:
        places = self._matches(name) if name.strip() else []
        if len(places) == 1:
            return places[0]
        if places:
            numbers = " and ".join(str(place + 1) for place in places[:_MOST_LISTED])
            problem = f"columns {numbers} are all called {shown(name)}; give the number of one"
        elif name.isascii() and name.isdigit() and len(name) < 6 and 1 <= int(name) <= self._layout.width:
            return int(name) - 1
        else:
            problem = f"there is no column {shown(name)}; {self._inventory()}"
        raise InvalidParameter(f"{self._options.spell(option)}: {problem}")

    def choose(self) -> Columns:
        options = self._options
        columns = Columns(-1)
        for option in ("time", "weight", "name"):
            if (name := getattr(options, f"{option}_column")) is not None:
                setattr(columns, option, self.find(f"{option}_column", name))
        for term in options.label_column:
            label, place = self._label(term)
            if columns.labels.setdefault(label, place) != place or label in options.labels():
                raise InvalidParameter(
                    f"{options.spell('label_column')}: label {shown(label)} is given twice"
                )
        for name, value in options.pairs("where", options.where):
            columns.where.setdefault(self.find("where", name), set()).add(normalize("NFC", value).strip())
        if options.column is not None:
            columns.value = self.find("column", options.column)

        if _K6.issubset(self._folded):
            self._pick_k6_metric(columns)
            self._preset(columns, "k6", "metricvalue", _K6_LABELS)
        elif _JMETER.issubset(self._folded):
            self._preset(columns, "JMeter", "elapsed", ("label",))
        if columns.value < 0:
            columns.value = self._only_numbers(columns.used)
        if columns.name is None and not options.name:
            raise InvalidParameter(
                f"{options.spell('name')}: is required for a table or plain numbers, "
                f"as in {options.spell('name', 'latency')}"
            )
        if columns.name is not None and options.name:
            raise InvalidParameter(
                f"give {options.spell('name')} or {options.spell('name_column')}, not both"
            )
        return columns

    def _label(self, term: str) -> tuple[str, int]:
        label, equals, name = term.partition("=")
        if equals and not self._matches(term):
            return label.strip(), self.find("label_column", name)
        place = self.find("label_column", term)
        if self._matches(term):
            # As typed, so that the case of a header can't start another series.
            return term.strip(), place
        if not self._cells or not self._cells[place].strip():
            example = self._options.spell("label_column", f"host={place + 1}")
            raise InvalidParameter(
                f"column {place + 1} has no header to name a label; name it, as in {example}"
            )
        return legible(self._cells[place]), place

    def _preset(self, columns: Columns, tool: str, value: str, labels: tuple[str, ...]) -> None:
        """Whoever names the value column gets no more than they asked for."""
        if columns.value >= 0:
            return
        columns.tool, columns.value = tool, self._folded.index(value)
        if columns.time is None:
            columns.time = self._folded.index("timestamp")
        if not columns.labels:
            given = self._options.labels()
            columns.labels = {
                label: self._folded.index(label)
                for label in labels
                if label in self._folded and label not in given
            }

    def _pick_k6_metric(self, columns: Columns) -> None:
        """k6 writes all its metrics into one column. Merged, they would mean nothing."""
        place, name = self._folded.index("metricname"), self._options.name
        if place in (columns.name, *columns.where, *columns.labels.values()):
            return
        if not name:
            columns.name = place if columns.name is None else columns.name
            return
        seen = {line.cells[place].strip() for line in self._layout.sample if place < len(line.cells)} - {""}
        if name in seen:
            columns.where[place] = {name}
        else:
            only = len(seen) == 1 and self._layout.sampled_all
            columns.where[place] = seen if only else {_K6_LATENCY}
            columns.guessed_metric = place

    def _only_numbers(self, taken: list[int]) -> int:
        layout, spell = self._layout, self._options.spell
        free = [place for place in range(layout.width) if place not in taken]
        if layout.width == 1 and free:
            return 0
        numeric = [place for place in free if self._may_hold_values(place)]
        named = [place for place in self._matches(self._options.name or "\0") if place in free]
        if len(named) == 1 and (named[0] in numeric or len(numeric) != 1):
            return named[0]
        # A column that is called like the metric may be the one that is meant, whatever its cells are.
        numeric = sorted({*numeric, *named})
        if len(numeric) == 1:
            return numeric[0]
        found = f"several columns may hold the values ({self._listed(numeric)})"
        raise InvalidInput(
            f"{found if numeric else 'no column holds numbers'}; choose one with {spell('column')}; "
            + self._inventory(),
            code="ambiguous_column",
        )

    def _may_hold_values(self, place: int) -> bool:
        lines = [line for line in self._layout.sample if place < len(line.cells)]
        numbers = [line.cells[place].strip() for line in lines if line.kinds[place] is Kind.NUMBER]
        name = self._folded[place] if self._cells else ""
        if not numbers:
            # Its values may start further down.
            empty = all(line.kinds[place] is Kind.EMPTY for line in lines)
            return bool(name) and empty and not self._layout.sampled_all
        if self._cells and not name and place == 0:  # the index that pandas and R write
            return not all(number.isdigit() for number in numbers)
        return not (_TIME_HEADER.search(name) and all(map(_UNIX_TIME.fullmatch, numbers)))
