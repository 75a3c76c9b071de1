"""What the readers of a column share."""

from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

# The cells of a column from the present block on, to settle one that is ambiguous on its own.
Evidence: TypeAlias = Callable[[], Iterable[str]]
_Parsed = TypeVar("_Parsed")


class BadCell(Exception):
    """The reader adds the row and the column."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index
        self.reason = reason


def parse_each(cells: list[str], parse: Callable[[str], _Parsed]) -> list[_Parsed]:
    """Parse each distinct cell once. `parse` raises ValueError, and this BadCell."""
    parsed: dict[str, _Parsed] = {}
    for cell in dict.fromkeys(cells):
        try:
            parsed[cell] = parse(cell)
        except ValueError as error:
            raise BadCell(cells.index(cell), str(error)) from None
    return list(map(parsed.__getitem__, cells))
