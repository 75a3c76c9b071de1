"""What one request can ask in Prometheus's terms: the value of an expression, or a listing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from app.promql import histograms
from app.promql.arrays import Floats
from app.promql.catalog import INCOMPLETE, Catalog, Names, Resolved, View
from app.promql.context import Context
from app.promql.evaluator import Evaluator
from app.promql.nodes import Select, selects_in
from app.promql.parsing import parse, parse_series_selector
from app.promql.reading import Reader
from app.promql.thresholds import LE, bound_text, ladder_for, rungs_between, thresholds_of
from app.promql.units import unit_words
from app.promql.vector import Kind, Labels, Vector
from app.series.identity import NAME, from_sortable, labels_of
from app.series.selector import Matcher
from app.series.tiers import Layout

# Any threshold works, so a listing can only suggest some.
_SUGGESTED_BOUNDS = [bound_text(bound) for bound in (*rungs_between(0.0011, 1e5), math.inf)]


@dataclass(frozen=True, slots=True)
class NativeHistograms:
    """The rows of a result that are native histograms, in numbers."""

    bounds: list[float]
    counts: Floats  # by row and step
    sums: Floats
    ranks: Floats  # by row, step and bound


@dataclass(frozen=True, slots=True)
class Series:
    numbers: Vector
    natives: Vector
    histograms: NativeHistograms


Result: TypeAlias = Series | Floats | str


class Session:
    def __init__(self, catalog: Catalog, context: Context) -> None:
        self._catalog = catalog
        self._context = context
        self._names = Names(catalog, context)
        self.read_counters = False

    async def evaluate(self, expression: str, times: Floats, layout: Layout, now: float) -> Result:
        context = self._context
        node = parse(expression, context.settings)
        reader = Reader(self._catalog.engine, self._names, context, layout, now, times)
        reader.shares_reads = len(list(selects_in(node))) > 1
        # Division by zero and the like are ordinary in PromQL, and give what IEEE 754 says.
        with np.errstate(all="ignore"):
            value = await Evaluator(reader, self._names, context, times).evaluate(node)
            self.read_counters = reader.read_counters
            if not isinstance(value, Vector):
                return value
            vector = await histograms.with_buckets(value.pruned(), context)
            natives = vector.where(vector.kinds == Kind.NATIVE)
            bounds = ladder_for(natives.terms.used())
            ranks = await histograms.ranks(natives, bounds, context)
            spelled = NativeHistograms(bounds, histograms.counts(natives), histograms.sums(natives), ranks)
            return Series(vector.where(vector.kinds == Kind.NUMBER), natives, spelled)

    async def _matching(self, matches: Sequence[str]) -> list[tuple[Resolved, list[str]]]:
        """What the selectors mean, each with the values of `le` that a listing shows for it."""
        selects = [parse_series_selector(text, self._context.settings) for text in matches]
        found = []
        for select in selects:
            for resolved in await self._names.resolve(select.matchers):
                bounds = self._listed_bounds(select) if resolved.view is View.BUCKET else [""]
                if bounds:
                    found.append((resolved, bounds))
        return found

    def _listed_bounds(self, select: Select) -> list[str]:
        thresholds = thresholds_of(select.matchers, self._context.settings.max_regex_bytes)
        if thresholds.named is not None:
            return list(thresholds.named.values())
        return list(filter(thresholds.accepts, _SUGGESTED_BOUNDS))

    async def _stored_texts(self, label: str | None, resolved: Resolved | None) -> list[str]:
        selectors = resolved.selectors if resolved else []
        texts, partial = await self._catalog.engine.labels(label, selectors)
        if partial:
            self._context.warn(INCOMPLETE)
        return texts

    async def series(self, matches: Sequence[str]) -> list[Labels]:
        """A classic histogram is listed with its last bucket only."""
        context = self._context
        found: set[tuple[tuple[str, str], ...]] = set()
        for resolved, bounds in await self._matching(matches):
            keys, partial = await self._catalog.engine.series(resolved.selectors)
            if partial:
                context.warn(INCOMPLETE)
            context.check_size(len(found) + len(keys), 1)
            for key in keys:
                labels = await self._shown_series(labels_of(from_sortable(key)), resolved, bounds[-1])
                found.add(tuple(sorted(labels.items())))
                await context.pace()
        return [dict(labels) for labels in await context.pacer.sorted(list(found))]

    async def _shown_series(self, stored: Labels, resolved: Resolved, bound: str) -> Labels:
        shown = await self._names.shown_labels(stored)
        labels = {shown[label]: value for label, value in stored.items() if label != NAME}
        return {NAME: resolved.names[stored[NAME]]} | labels | ({LE: bound} if bound else {})

    async def label_names(self, matches: Sequence[str]) -> list[str]:
        names: set[str] = set()
        for resolved in [resolved for resolved, _ in await self._matching(matches)] if matches else [None]:
            if stored := await self._stored_texts(None, resolved):
                shown = await self._names.shown_labels(stored)
                names.update(NAME if label == NAME else shown[label] for label in stored)
                if resolved is None or resolved.view is View.BUCKET:
                    names.add(LE)
        return sorted(names)

    async def label_values(self, label: str, matches: Sequence[str]) -> list[str]:
        if not matches and label in (NAME, LE):
            names = (await self._names.targets([])).values()
            return sorted(names if label == NAME else _SUGGESTED_BOUNDS * bool(names))
        stored = NAME if label in (NAME, LE) else await self._names.stored_label(label)
        if not matches:
            return [] if stored is None else await self._stored_texts(stored, None)
        values: set[str] = set()
        for resolved, bounds in await self._matching(matches):
            if stored is not None and (texts := await self._stored_texts(stored, resolved)):
                values.update(
                    bounds
                    if label == LE
                    else map(resolved.names.__getitem__, texts)
                    if label == NAME
                    else texts
                )
        return await self._context.pacer.sorted(list(values - {""}))

    async def metadata(self, name: str | None) -> dict[str, list[dict[str, str]]]:
        targets = await self._names.targets([Matcher(NAME, "=", name)] if name else [])
        units = self._catalog.units()
        return {
            shown: [
                {
                    "type": "histogram",
                    "help": f"Ogive metric {metric}.",
                    "unit": unit_words(units.get(metric, "")),
                }
            ]
            for (metric, view), shown in sorted(targets.items(), key=lambda entry: entry[1])
            if view is View.NATIVE
        }
