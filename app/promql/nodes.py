"""The syntax tree of the expressions that Ogive evaluates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from app.series.identity import NAME
from app.series.selector import Matcher


@dataclass(frozen=True, slots=True)
class Clause:
    """The labels of `by` or `on`; with `without` set, those of `without` or `ignoring`."""

    labels: frozenset[str] = frozenset()
    without: bool = False

    def keeps(self, label: str) -> bool:
        return label not in self.labels and label != NAME if self.without else label in self.labels

    def kept(self, labels: dict[str, str]) -> dict[str, str]:
        return {label: value for label, value in labels.items() if self.keeps(label)}


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Text:
    value: str


@dataclass(frozen=True, slots=True)
class Select:
    """A selector: bare, or with a window under `rate`, `irate` or `increase`."""

    matchers: tuple[Matcher, ...]
    offset: float = 0.0
    function: str | None = None
    window: float = 0.0


@dataclass(frozen=True, slots=True)
class Call:
    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True, slots=True)
class Aggregate:
    operator: str
    operand: "Node"
    clause: Clause
    parameter: "Node | None" = None


@dataclass(frozen=True, slots=True)
class Matching:
    """How a binary operator pairs the series of two vectors."""

    clause: Clause = Clause(without=True)
    many: str | None = None  # "left" for group_left, "right" for group_right
    included: tuple[str, ...] = ()  # the labels to copy from the other side


@dataclass(frozen=True, slots=True)
class Binary:
    operator: str
    left: "Node"
    right: "Node"
    matching: Matching = Matching()
    as_bool: bool = False


Node: TypeAlias = Number | Text | Select | Call | Aggregate | Binary


def selects_in(node: Node | None) -> Iterator[Select]:
    match node:
        case Select():
            yield node
        case Call():
            for argument in node.arguments:
                yield from selects_in(argument)
        case Aggregate():
            yield from selects_in(node.parameter)
            yield from selects_in(node.operand)
        case Binary():
            yield from selects_in(node.left)
            yield from selects_in(node.right)
