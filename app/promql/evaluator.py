"""Walking the syntax tree. Each node is evaluated once, for all steps together."""

import math
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace

import numpy as np

from app.promql import functions, histograms, operators
from app.promql.aggregation import aggregate
from app.promql.arrays import Floats
from app.promql.catalog import Names, View
from app.promql.context import Context
from app.promql.errors import EvaluationError, InvalidExpression, Unsupported
from app.promql.nodes import Aggregate, Binary, Call, Clause, Matching, Node, Number, Select, Text
from app.promql.reading import Need, Reader
from app.promql.thresholds import LE
from app.promql.vector import Kind, Value, Vector
from app.series.identity import NAME

_EVERYTHING = Need()
_ONLY_PRESENCE = Need(Clause(), values=False)


class Evaluator:
    def __init__(self, reader: Reader, names: Names, context: Context, times: Floats) -> None:
        self._reader = reader
        self._names = names
        self._context = context
        self._times = times

    async def evaluate(self, node: Node, need: Need = _EVERYTHING) -> Value:
        """`need` reaches a selector only through nodes that change nothing but labels."""
        await self._context.pace()
        value: Value
        match node:
            case Number():
                return np.full(len(self._times), node.value)
            case Text():
                return node.value
            case Select():
                value = await self._reader.vector(node, need)
            case Aggregate():
                value = await self._aggregate(node)
            case Binary():
                value = await self._binary(node)
            case Call(function) if function in functions.OF_HISTOGRAMS:
                value = await self._of_histograms(node)
            case Call(function) if function in functions.OF_LABELS:
                value = await self._relabel(node, need)
            case Call():
                value = await self._call(node)
        if isinstance(value, Vector):
            self._context.check_size(max(len(value), len(value.terms.row)), value.steps)
        return value

    async def _vector(self, node: Node, need: Need = _EVERYTHING) -> Vector:
        if not isinstance(value := await self.evaluate(node, need), Vector):
            raise InvalidExpression("parse error: expected an instant vector")
        return value

    async def _scalar(self, node: Node) -> Floats:
        if not isinstance(value := await self.evaluate(node), np.ndarray):
            raise InvalidExpression("parse error: expected a scalar")
        return value

    async def _aggregate(self, node: Aggregate) -> Vector:
        clause = await self._names.shown_clause(node.clause)
        k = None if node.parameter is None else await self._scalar(node.parameter)
        vector = await self._vector(node.operand, Need(clause) if node.operator == "sum" else _EVERYTHING)
        return await aggregate(node.operator, vector, clause, k, self._context)

    async def _binary(self, node: Binary) -> Value:
        left, right = await self.evaluate(node.left), await self.evaluate(node.right)
        if isinstance(left, str) or isinstance(right, str):
            raise InvalidExpression("parse error: an operator needs scalars or instant vectors")
        included = tuple([await self._names.shown(label) for label in node.matching.included])
        matching = Matching(
            await self._names.shown_clause(node.matching.clause), node.matching.many, included
        )
        return await operators.apply(replace(node, matching=matching), left, right, self._context)

    async def _call(self, node: Call) -> Value:
        match node.function, node.arguments:
            case "time", _:
                return self._times
            case "pi", _:
                return np.full(len(self._times), math.pi)
            case "vector", [operand]:
                values = (await self._scalar(operand))[None, :]
                return Vector.of_numbers([{}], values, np.ones(values.shape, bool))
            case "absent", [operand]:
                missing = functions.absent(operand, await self._vector(operand, _ONLY_PRESENCE))
                return missing.labelled(
                    [{await self._names.shown(k): v for k, v in labels.items()} for labels in missing.labels]
                )
        operand, *others = node.arguments
        vector = await histograms.as_numbers(await self._vector(operand), node.function, self._context)
        return functions.of_numbers(node.function, vector, [await self._scalar(other) for other in others])

    async def _relabel(self, node: Call, need: Need) -> Vector:
        operand, *others = node.arguments
        target, text, *rest = [other.value for other in others if isinstance(other, Text)]
        if not target:
            raise EvaluationError(f"invalid destination label name in {node.function}(): it is empty")
        target = await self._names.shown(target)
        if node.function == "label_join":
            sources = [await self._names.shown(label) for label in rest]
            pieces = functions.joiner(text, sources)
        else:
            sources = [await self._names.shown(rest[0])]
            pieces = functions.replacer(text, sources[0], rest[1], self._context)
        vector = await self._vector(
            operand, replace(need, summed=_also_keeping(need.summed, sources, target))
        )
        if LE in (target, *sources):
            vector = await histograms.with_buckets(vector, self._context)
        vector = await functions.relabel(vector, target, pieces, self._context)
        return vector if need.summed else vector.distinct()

    async def _of_histograms(self, node: Call) -> Vector:
        function, context = node.function, self._context
        scalars = [await self._scalar(argument) for argument in node.arguments[:-1]]
        # An empty window has a count and a sum, but no quantile, fraction or mean.
        additive = function in ("histogram_count", "histogram_sum")
        parts, rows = [], 0
        async for vector in self._distributions(node.arguments[-1], idle=additive):
            if (vector := vector.pruned()).has(Kind.NUMBER):
                raise Unsupported(
                    f"{function} of plain numbers",
                    "it needs whole histograms: a metric or all its buckets under rate, irate or increase, "
                    "then at most sum, avg, label functions, set operators, addition and scaling",
                )
            counts = histograms.counts(vector)
            if function == "histogram_quantile":
                values = await histograms.quantiles(vector, scalars[0], context)
            elif function == "histogram_fraction":
                values = await histograms.fractions(vector, scalars[0], scalars[1], context)
            elif function == "histogram_count":
                values = counts
            else:
                values = histograms.sums(vector) / (1 if additive else counts)
            present = vector.present if additive else vector.present & (counts != 0)
            parts.append(Vector.of_numbers(vector.labels, values, present))
            context.check_size(rows := rows + len(vector), vector.steps)
        return Vector.joined(parts, len(self._times)).unnamed().distinct().pruned()

    async def _distributions(self, node: Node, *, idle: bool) -> AsyncIterator[Vector]:
        """The node's vector: in portions if the engine can do all its summing, to keep few digests."""
        select, clause = node, None
        if isinstance(node, Aggregate) and node.operator == "sum":
            select, clause = node.operand, await self._names.shown_clause(node.clause)
        if isinstance(select, Select) and select.function and LE not in (m.label for m in select.matchers):
            views = await self._names.resolve(select.matchers)
            if _is_one_histogram([resolved.view for resolved in views], clause):
                async for portion in self._reader.distributions(select, views[0], Need(clause, idle)):
                    yield portion
                return
        yield await self._vector(node)


def _is_one_histogram(views: Sequence[View], clause: Clause | None) -> bool:
    return views == [View.NATIVE] or (views == [View.BUCKET] and (clause is None or clause.keeps(LE)))


def _also_keeping(clause: Clause | None, sources: Sequence[str], target: str) -> Clause | None:
    """What a sum may merge before a label function: the same, but the function's sources must stay apart."""
    if clause is None or not clause.keeps(target):
        return clause
    if not clause.without:
        return Clause(clause.labels.union(sources))
    return None if NAME in sources else Clause(clause.labels.difference(sources), without=True)
