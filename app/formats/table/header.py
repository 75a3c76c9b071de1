"""Finds a table's columns by name or number, and names them in messages."""

import re

from app.errors import InvalidParameter, shown
from app.formats.table.clues import Clues
from app.formats.table.code_page import folded, legible
from app.formats.table.sources.base import Table

_MOST_LISTED = 40
_MOST_UNDECODED = 100


class Header:
    def __init__(self, table: Table) -> None:
        self._table = table
        self.cells = list(table.header or ())
        if len(self.cells) > 1 and self.cells[0].strip("# "):
            self.cells[0] = self.cells[0].removeprefix("#")
        self._folded = [folded(legible(cell)) for cell in self.cells]
        self._undecoded = [place for place, cell in enumerate(self.cells) if legible(cell) != cell.strip()]
        self._added: dict[int, str] = {}
        self._clues: dict[int, Clues] = {}

    def name(self, place: int) -> str:
        """Empty if the column has none."""
        return legible(self.cells[place]) if place < len(self.cells) else self._added.get(place, "")

    def title(self, place: int) -> str:
        return shown(self.name(place), 40) if self.name(place) else str(place + 1)

    def typed(self, *places: int, joiner: str = "+") -> str:
        """The columns as the value of an option."""
        names = [self.name(place) if self.matches(self.name(place)) == [place] else "" for place in places]
        text = joiner.join(name or str(place + 1) for name, place in zip(names, places, strict=True))
        return text if re.fullmatch(r"[\w.@%+/-]{1,80}", text) else shown(text)

    def listed(self, places: list[int]) -> str:
        more = f" and {len(places) - _MOST_LISTED} more" if len(places) > _MOST_LISTED else ""
        return ", ".join(map(self.title, places[:_MOST_LISTED])) + more

    def inventory(self) -> str:
        if not self.cells:
            return f"the table has no header, so its columns go by number, from 1 to {self._table.width}"
        return f"the columns are {self.listed(list(range(len(self.cells))))}"

    def clues(self, place: int) -> Clues:
        if place not in self._clues:
            table = self._table
            name = self.name(place) if self.cells else None
            self._clues[place] = Clues(name, table.sampled(place), place if table.width > 1 else None)
        return self._clues[place]

    def matches(self, name: str) -> list[int]:
        if not name.strip():
            return []
        exact = [place for place, cell in enumerate(self.cells) if cell.strip() == name]
        key = folded(name)
        alike = [place for place, cell in enumerate(self._folded) if cell == key]
        return (
            exact
            or alike
            or [
                place
                for place in self._undecoded[:_MOST_UNDECODED]
                if self._table.code_page.reads_as(self.cells[place], name)
            ]
        )

    def _number(self, name: str) -> int | None:
        if name.isascii() and name.isdigit() and len(name) < 6 and 1 <= int(name) <= self._table.width:
            return int(name) - 1
        return None

    def find(self, option: str, name: str) -> int:
        """The column that the user named."""
        places = self.matches(name)
        if len(places) == 1:
            return places[0]
        if places:
            numbers = " and ".join(str(place + 1) for place in places[:_MOST_LISTED])
            problem = f"columns {numbers} are all called {shown(name)}; give the number of one"
        elif (place := self._add(name, required=True)) is not None or (
            place := self._number(name)
        ) is not None:
            return place
        else:
            problem = f"there is no column {shown(name)}; {self.inventory()}"
        raise InvalidParameter(f"{self._table.options.spell(option)}: {problem}")

    def find_optional(self, names: str) -> int | None:
        """The column that a preset names, if the file has it or may have it further on."""
        choices = names.split("|")
        for name in choices:
            if places := self.matches(name):
                return places[0]
        return self._add(names, required=False) if len(choices) == 1 else None

    def _add(self, name: str, *, required: bool) -> int | None:
        if name.strip() and (place := self._table.add_column(name, required=required)) is not None:
            self._added[place] = name
            return place
        return None

    def parts(self, name: str, separators: str) -> list[int] | None:
        """The two or three columns of a name such as date+time, if it isn't that of one column."""
        if self.matches(name):
            return None

        def known(text: str) -> int | None:
            places = self.matches(text.strip())
            return places[0] if len(places) == 1 else self._number(text.strip())

        cuts = [index for index, character in enumerate(name[:200]) if character in separators][:8]
        choices = [(name[:cut], name[cut + 1 :]) for cut in cuts]
        for texts in (*choices, re.split(f"[{re.escape(separators)}]", name, maxsplit=2)):
            places = [place for place in map(known, texts) if place is not None]
            if len(places) == len(texts) > 1:
                return places
        return None
