"""From text to our syntax tree. What Ogive can't evaluate is refused here, whatever the data."""

from datetime import timedelta
from functools import lru_cache
from typing import Any

import promql_parser as ast

from app.promql.aggregation import AGGREGATIONS
from app.promql.errors import InvalidExpression, Unsupported
from app.promql.functions import FUNCTIONS
from app.promql.nodes import Aggregate, Binary, Call, Clause, Matching, Node, Number, Select, Text
from app.promql.screening import Screened, screen
from app.series.identity import NAME
from app.series.selector import Matcher, value_test
from app.settings import Settings

_RATES = ("rate", "irate", "increase")
_MATCH_OPERATORS = (
    (ast.MatchOp.Equal, "="),
    (ast.MatchOp.NotEqual, "!="),
    (ast.MatchOp.Re, "=~"),
    (ast.MatchOp.NotRe, "!~"),
)
_NO_RAW_SAMPLES = "it keeps distributions and no raw samples, so use rate, irate or increase of a selector"


def parse(expression: str, settings: Settings) -> Node:
    return _parse(
        expression, settings.max_expression_bytes, settings.max_expression_depth, settings.max_regex_bytes
    )


# Dashboards and rules send the same expressions again and again.
@lru_cache(256)
def _parse(expression: str, max_bytes: int, max_depth: int, max_regex_bytes: int) -> Node:
    screened = screen(expression, max_bytes, max_depth)
    try:
        return _Converter(screened, max_regex_bytes).convert(ast.parse(screened.text))
    except (ValueError, OverflowError) as error:
        raise InvalidExpression(f"parse error: {screened.explain(str(error))[:500]}") from None
    except BaseException as error:
        # A panic in the parser arrives as a class that can't be imported, and is no Exception.
        if type(error).__name__ != "PanicException":
            raise
        raise InvalidExpression(f"parse error: {error}") from None


def parse_series_selector(text: str, settings: Settings) -> Select:
    node = parse(text, settings)
    if not isinstance(node, Select) or node.function or node.offset:
        raise InvalidExpression('parse error: expected a selector, such as latency_count{route="/pay"}')
    return node


class _Converter:
    def __init__(self, screened: Screened, max_regex_bytes: int) -> None:
        self._restore = screened.restore
        self._max_regex_bytes = max_regex_bytes

    def convert(self, node: Any) -> Node:
        match node := _unwrapped(node):
            case ast.NumberLiteral():
                return Number(node.val)
            case ast.StringLiteral():
                return Text(self._restore(node.val))
            case ast.VectorSelector():
                return self._select(node)
            case ast.UnaryExpr():
                return Binary("*", self.convert(node.expr), Number(-1.0))
            case ast.Call():
                return self._call(node)
            case ast.AggregateExpr():
                return self._aggregate(node)
            case ast.BinaryExpr():
                return self._binary(node)
            case ast.MatrixSelector():
                raise Unsupported("a range selector on its own", _NO_RAW_SAMPLES)
        raise Unsupported("a subquery", _NO_RAW_SAMPLES)

    def _select(self, node: ast.VectorSelector, function: str | None = None, window: float = 0.0) -> Select:
        if node.at is not None:
            raise Unsupported("the @ modifier", "use offset")
        if node.matchers.or_matchers:
            raise Unsupported("`or` between label matchers")
        matchers = [Matcher(NAME, "=", node.name)] if node.name else []
        for matcher in node.matchers.matchers:
            operator = next(text for known, text in _MATCH_OPERATORS if known == matcher.op)
            matchers.append(Matcher(self._restore(matcher.name), operator, self._restore(matcher.value)))
        # Every test is built, so that a bad regular expression is found even if no metric matches.
        tests = [value_test(matcher, self._max_regex_bytes) for matcher in matchers]
        if all(test("") for test in tests):
            raise ValueError("vector selector must contain at least one non-empty matcher")
        return Select(tuple(matchers), (node.offset or timedelta()).total_seconds(), function, window)

    def _call(self, node: ast.Call) -> Node:
        name = node.func.name
        if name in _RATES:
            operand = _unwrapped(node.args[0])
            if not isinstance(operand, ast.MatrixSelector):
                raise Unsupported("a subquery", _NO_RAW_SAMPLES)
            if not (window := operand.range.total_seconds()) > 0:
                raise ValueError("duration must be greater than 0")
            return self._select(operand.vector_selector, name, window)
        if name not in FUNCTIONS:
            over_range = ast.ValueType.Matrix in node.func.arg_types
            raise Unsupported(f"the function {name}", _NO_RAW_SAMPLES if over_range else "")
        return Call(name, tuple(self.convert(argument) for argument in node.args))

    def _aggregate(self, node: ast.AggregateExpr) -> Node:
        if (operator := str(node.op)) not in AGGREGATIONS:
            advice = "for a percentile of the values, use histogram_quantile" * (operator == "quantile")
            raise Unsupported(f"the aggregation {operator}", advice)
        clause = Clause()
        if (modifier := node.modifier) is not None:
            clause = self._clause(modifier.labels, modifier.type == ast.AggModifierType.Without)
        parameter = None if node.param is None else self.convert(node.param)
        return Aggregate(operator, self.convert(node.expr), clause, parameter)

    def _binary(self, node: ast.BinaryExpr) -> Node:
        operator, left, right = str(node.op), self.convert(node.lhs), self.convert(node.rhs)
        if (modifier := node.modifier) is None:
            return Binary(operator, left, right)
        if modifier.fill_values.lhs is not None or modifier.fill_values.rhs is not None:
            raise Unsupported("the fill modifier", "use `or`")
        clause = Clause(without=True)
        if (listed := modifier.matching) is not None:
            clause = self._clause(listed.labels, listed.type == ast.LabelModifierType.Exclude)
        many = None
        if modifier.card == ast.VectorMatchCardinality.ManyToOne:
            many = "left"
        elif modifier.card == ast.VectorMatchCardinality.OneToMany:
            many = "right"
        included = tuple(map(self._restore, modifier.group_labels or ()))
        return Binary(operator, left, right, Matching(clause, many, included), modifier.return_bool)

    def _clause(self, labels: list[str], without: bool) -> Clause:
        return Clause(frozenset(map(self._restore, labels)), without)


def _unwrapped(node: Any) -> Any:
    while isinstance(node, ast.ParenExpr):
        node = node.expr
    return node
