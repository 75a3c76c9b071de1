"""Selectors in Prometheus's syntax: `name{route="/pay",host=~"a.*",env!="dev"}`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

import re2

from app.errors import InvalidParameter, LimitExceeded, shown
from app.series.identity import NAME, labels_of

_SPACE = re.compile(r"\s*")
_STRING = re.compile(r'"(?:[^"\\]|\\.)*"|\'(?:[^\'\\]|\\.)*\'|`[^`]*`', re.DOTALL)
_LABEL = re.compile(r"""[^\s{}=!~,"'`]+""")
_OPERATOR = re.compile(r"=~|!~|!=|=")
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|x[0-9a-fA-F]{2}|.)", re.DOTALL)
_ESCAPED = dict(zip("abfnrtv\\\"'/", "\a\b\f\n\r\t\v\\\"'/", strict=True))
_MAX_MATCHERS = 100
# Repetition lets a short pattern compile to a huge program, so its memory has a bound too.
_REGEX_MEMORY_PER_BYTE = 512


@dataclass(frozen=True, slots=True)
class Selector:
    text: str
    equal: tuple[tuple[str, str], ...]  # the matchers that an index can answer
    tests: tuple[tuple[str, Callable[[str], bool]], ...]  # the others

    def matches(self, labels: Mapping[str, str]) -> bool:
        return all(labels.get(label) == value for label, value in self.equal) and self.passes(labels)

    def passes(self, labels: Mapping[str, str]) -> bool:
        """Whether the matchers that are not plain equalities hold. A missing label counts as empty."""
        return all(test(labels.get(label, "")) for label, test in self.tests)


def key_filter(selectors: Sequence[Selector]) -> Callable[[bytes], bool]:
    """A test of series keys against a union, which rules most keys out without parsing them."""
    needles = [([value.encode() for _, value in selector.equal], selector) for selector in selectors]

    def test(key: bytes) -> bool:
        return any(all(map(key.__contains__, texts)) and s.matches(labels_of(key)) for texts, s in needles)

    return test


EVERYTHING = Selector('{__name__=~".+"}', (), ())


def parse_selector(text: str, max_regex_bytes: int) -> Selector:
    return _Parser(text, max_regex_bytes).parse()


class _Parser:
    def __init__(self, text: str, max_regex_bytes: int) -> None:
        self.text = text
        self.position = 0
        self.max_regex_bytes = max_regex_bytes
        self.equal: list[tuple[str, str]] = []
        self.tests: list[tuple[str, Callable[[str], bool]]] = []

    def parse(self) -> Selector:
        name, brace, _ = self.text.partition("{")
        if stray := re.search(r'[}"=]', name):
            self.position = stray.start()
            self.fail('a name, then matchers in braces; write an unusual name as {"the name"}')
        if name.strip():
            self.add(NAME, "=", self.valid(name.strip()))
        if brace:
            self.position = len(name) + 1
            self.matchers()
        if not (self.equal or self.tests):
            self.fail('a name or a matcher, such as latency{route="/pay"}')
        return Selector(self.text, tuple(self.equal), tuple(self.tests))

    def matchers(self) -> None:
        while not self.skip("}"):
            quoted = self.string()
            label = (
                quoted if quoted is not None else self.valid(self.take(_LABEL) or self.fail("a label or }"))
            )
            if operator := self.take(_OPERATOR):
                value = self.string()
                self.add(label, operator, value if value is not None else self.fail("a value in quotes"))
            elif quoted is not None:
                self.add(NAME, "=", quoted)
            else:
                self.fail("=, !=, =~ or !~")
            if not self.skip(",") and not self.text.startswith("}", self.position):
                self.fail("a comma or }")
        if self.text[self.position :].strip():
            self.fail("nothing after }")

    def add(self, label: str, operator: str, value: str) -> None:
        if len(self.equal) + len(self.tests) == _MAX_MATCHERS:
            self.fail(f"at most {_MAX_MATCHERS} matchers")
        if operator == "=" and value:
            self.equal.append((label, value))
        elif operator in ("=", "!="):
            self.tests.append((label, value.__eq__ if operator == "=" else value.__ne__))
        else:
            regex, wanted = self.compile(value), operator == "=~"
            # Label values repeat from series to series.
            self.tests.append((label, lru_cache(1024)(lambda text: bool(regex(text)) == wanted)))

    def compile(self, pattern: str) -> Callable[[str], object]:
        if (size := len(pattern.encode())) > self.max_regex_bytes:
            raise LimitExceeded(
                "max_regex_bytes",
                f"match: a regular expression may have {self.max_regex_bytes} bytes, got {size}",
            )
        options = re2.Options()
        options.log_errors = False
        options.dot_nl = True
        options.never_capture = True
        options.max_mem = max(self.max_regex_bytes * _REGEX_MEMORY_PER_BYTE, 1 << 16)
        try:
            fullmatch: Callable[[str], object] = re2.compile(pattern, options).fullmatch
        except re2.error as error:
            reason = shown(error.args[0])
            if "too large" in reason:
                raise LimitExceeded(
                    "max_regex_bytes", f"match: the regular expression {shown(pattern)} expands too far"
                ) from None
            raise InvalidParameter(
                f"match: {shown(pattern)} is no RE2 regular expression: {reason}", code="invalid_selector"
            ) from None
        return fullmatch

    def string(self) -> str | None:
        if (token := self.take(_STRING)) is None:
            return None
        return self.valid(token[1:-1] if token[0] == "`" else _ESCAPE.sub(_unescape, token[1:-1]))

    def valid(self, text: str) -> str:
        try:  # joins the halves of a pair written as two \u escapes
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
        except UnicodeError:
            self.fail("valid Unicode")

    def take(self, pattern: re.Pattern[str]) -> str | None:
        self.skip("")
        if not (found := pattern.match(self.text, self.position)):
            return None
        self.position = found.end()
        return found[0]

    def skip(self, literal: str) -> bool:
        if space := _SPACE.match(self.text, self.position):
            self.position = space.end()
        if found := self.text.startswith(literal, self.position):
            self.position += len(literal)
        return found

    def fail(self, expected: str) -> NoReturn:
        raise InvalidParameter(
            f"match: expected {expected} at character {self.position + 1} of {shown(self.text, 200)}",
            code="invalid_selector",
        )


def _unescape(escape: re.Match[str]) -> str:
    code = escape[1]
    # An unknown escape stays as typed, so that "\d+" and "a\.b" work as regular expressions.
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, escape[0])
