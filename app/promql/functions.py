"""The functions on numbers and on labels."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from app.errors import LimitExceeded, shown
from app.promql.arrays import Floats
from app.promql.context import Context
from app.promql.nodes import Node, Select
from app.promql.vector import Labels, Vector, without
from app.series.identity import NAME
from app.series.selector import compile_regex


def _round(values: Floats, nearest: Floats | float = 1.0) -> Floats:
    """Ties go up. Dividing by the inverse keeps 0.1 times 3 at 0.3."""
    inverse = 1 / np.asarray(nearest)
    return np.asarray(np.floor(values * inverse + 0.5) / inverse)


# Each takes the vector's values, and then the scalar arguments.
_MATHS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "floor", "exp", "sqrt", "log2", "log10")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "ln": np.log,
    "sgn": np.sign,
    "deg": np.degrees,
    "rad": np.radians,
    "round": _round,
    "clamp": np.clip,
    "clamp_min": np.maximum,
    "clamp_max": np.minimum,
}
OF_HISTOGRAMS = (
    "histogram_quantile",
    "histogram_fraction",
    "histogram_count",
    "histogram_sum",
    "histogram_avg",
)
OF_LABELS = ("label_replace", "label_join")
FUNCTIONS = frozenset(
    (*_MATHS, *OF_HISTOGRAMS, *OF_LABELS, "absent", "vector", "scalar", "time", "pi", "sort", "sort_desc")
)
_REFERENCE = re.compile(r"\$(?:(\$)|\{(\w+)\}|(\w+))")
# Joining a label to itself again and again would double it each time.
_LABEL_GROWTH = 4


def of_numbers(function: str, vector: Vector, scalars: Sequence[Floats]) -> Vector | Floats:
    if function == "scalar":
        total = np.where(vector.present, vector.values, 0).sum(axis=0)
        return np.where(vector.present.sum(axis=0) == 1, total, np.nan)
    if function in ("sort", "sort_desc"):
        # Order shows in an instant query only. NaN goes last either way.
        last = vector.values[:, -1]
        return vector.take(np.argsort(last if function == "sort" else -last, kind="stable"))
    present = vector.present & ~(scalars[0] > scalars[1]) if function == "clamp" else vector.present
    return Vector.of_numbers(vector.labels, _MATHS[function](vector.values, *scalars), present).unnamed()


def absent(operand: Node, vector: Vector) -> Vector:
    """One series where the vector has none, with the labels that a bare selector fixes."""
    labels: Labels = {}
    if isinstance(operand, Select) and not operand.function:
        named = [matcher.label for matcher in operand.matchers]
        labels = {
            label: value
            for label, operator, value in operand.matchers
            if operator == "=" and value and label != NAME and named.count(label) == 1
        }
    missing = ~np.atleast_2d(vector.present.any(axis=0))
    return Vector.of_numbers([labels], np.ones(missing.shape), missing).pruned()


def replacer(
    replacement: str, source: str, pattern: str, context: Context
) -> Callable[[Labels], list[str] | None]:
    """For `label_replace`: the pieces of a series' new value, or None if its source doesn't match."""
    regex = compile_regex(pattern, context.settings.max_regex_bytes, what="label_replace", capture=True)
    groups = {str(number): number for number in range(regex.groups + 1)} | dict(regex.groupindex)
    # Go's template: a text, then for each reference its three forms and the next text.
    start, *rest = _REFERENCE.split(replacement)
    references = list(zip(rest[::4], rest[1::4], rest[2::4], rest[3::4], strict=True))

    def pieces(labels: Labels) -> list[str] | None:
        if not (found := regex.fullmatch(labels.get(source, "").encode())):
            return None
        texts = [start]
        for dollar, braced, bare, following in references:
            number = groups.get(braced or bare)
            captured = b"" if number is None else found.group(number) or b""
            texts += (dollar or captured.decode(errors="replace"), following)
        return texts

    return pieces


def joiner(separator: str, sources: Sequence[str]) -> Callable[[Labels], list[str] | None]:
    """For `label_join`: the pieces of a series' new value."""
    return lambda labels: [text for source in sources for text in (separator, labels.get(source, ""))][1:]


async def relabel(
    vector: Vector, target: str, pieces: Callable[[Labels], list[str] | None], context: Context
) -> Vector:
    limit = _LABEL_GROWTH * context.settings.max_label_value_bytes
    rows = []
    for labels in vector.labels:
        if (texts := pieces(labels)) is not None:
            if sum(map(len, texts)) > limit:
                message = f"the new value of the label {shown(target)} has more than {limit} characters"
                raise LimitExceeded("max_label_value_bytes", message)
            labels = labels | {target: value} if (value := "".join(texts)) else without(labels, target)
        rows.append(labels)
        await context.pace()
    return vector.labelled(rows)
