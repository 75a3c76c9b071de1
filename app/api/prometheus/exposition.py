"""The two text formats: Prometheus 0.0.4 and OpenMetrics 1.0."""

import math
import re
from collections.abc import Iterable, Sequence

import msgspec

TEXT = "text/plain; version=0.0.4; charset=utf-8"
OPENMETRICS = "application/openmetrics-text; version=1.0.0; charset=utf-8; escaping=underscores"
_QUALITY = re.compile(r";\s*q=([01](?:\.[0-9]*)?)")


def negotiate(accept: str) -> str:
    """OpenMetrics for a client that names it and prefers nothing of ours to it."""
    offers = _qualities(accept)
    openmetrics = offers.get("application/openmetrics-text", 0)
    text = max(offers.get("text/plain", 0), offers.get("*/*", 0))
    return OPENMETRICS if openmetrics and openmetrics >= text else TEXT


def accepts_gzip(accept_encoding: str) -> bool:
    offers = _qualities(accept_encoding)
    return offers.get("gzip", offers.get("x-gzip", offers.get("*", 0))) > 0


def _qualities(header: str) -> dict[str, float]:
    """The highest `q` of each thing that an Accept or Accept-Encoding header names."""
    best: dict[str, float] = {}
    for offer in header.lower().split(","):
        name = offer.partition(";")[0].strip()
        best[name] = max(best.get(name, 0), float(found[1]) if (found := _QUALITY.search(offer)) else 1.0)
    return best


def escape(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def number(value: float) -> str:
    if math.isfinite(value):
        return repr(value).removesuffix(".0")
    return "NaN" if math.isnan(value) else "+Inf" if value > 0 else "-Inf"


def _numbers(values: Sequence[float]) -> list[str]:
    """Like `number` on each, and several times faster."""
    text = msgspec.json.encode(values).decode()
    return (
        list(map(number, values))
        if "null" in text
        else (text[1:-1] + ",").replace(".0,", ",").split(",")[:-1]
    )


def family(name: str, kind: str, description: str, samples: Iterable[tuple[str, float]], form: str) -> str:
    """A gauge or a counter. Each sample has its labels written out, without braces."""
    suffix = "_total" if kind == "counter" else ""
    declared = name if form == OPENMETRICS else name + suffix
    lines = [f"# HELP {declared} {description}\n# TYPE {declared} {kind}\n"]
    lines += [
        f"{name}{suffix}{'{' + labels + '}' if labels else ''} {number(value)}\n" for labels, value in samples
    ]
    return "".join(lines)


class Summary:
    """The series of one metric, as one summary."""

    def __init__(self, name: str, original: str, quantiles: Sequence[float]) -> None:
        self._name = name
        self._original = original
        # The labels with a comma after them, the labels in braces, each quantile's value, sum, count.
        self._template = "".join(
            [
                f'{name}{{{{{{0}}quantile="{quantile!r}"}}}} {{{n}}}\n'
                for n, quantile in enumerate(quantiles, 2)
            ]
            + [f"{name}_{end}{{1}} {{{n}}}\n" for n, end in enumerate(("sum", "count"), len(quantiles) + 2)]
        )
        self._series: list[str] = []
        self._strict = True

    def add(self, labels: str, values: Sequence[float], count: float, total: float, minimum: float) -> None:
        forms = (labels + ",", "{" + labels + "}") if labels else ("", "")
        self._series.append(self._template.format(*forms, *_numbers((*values, total, count))))
        self._strict = self._strict and minimum >= 0 and total >= 0 and count.is_integer()

    def render(self, form: str) -> list[str]:
        name = self._name
        # The text format has no escape for a quote in a description, and OpenMetrics requires one.
        original = "".join(c if c.isprintable() and c != '"' else "?" for c in self._original).strip()
        described = f"# HELP {name} Ogive metric {escape(original)}.\n"
        if self._strict or form == TEXT:
            return [described, f"# TYPE {name} summary\n", *self._series]
        # An OpenMetrics summary can't be negative or have a fractional count. The same samples can be
        # three families of unknown type, which Prometheus stores as the very same series.
        columns = zip(*(series.rsplit("\n", 3) for series in self._series), strict=True)
        return [described] + [
            f"# TYPE {name}{suffix} unknown\n" + "\n".join(column) + "\n"
            for suffix, column in zip(("", "_sum", "_count"), columns, strict=False)
        ]
