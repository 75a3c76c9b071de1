"""Saying what is wrong with a JSON body. Only refused requests pay for any of this.

A body may hold millions of items, so nothing here makes an object of each.
"""

import contextlib
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from app.errors import InvalidInput, LimitExceeded, shown

_BLOCK = 1 << 16
_NOT_FINITE = re.compile(rb"-?(NaN|Infinity|nan|inf)")
_VALUE_START = re.compile(r"\S")
_TYPE_NAMES = {"float": "a number", "str": "a string", "array": "a list", "object": "an object"}
_QUOTE, _COMMA = b'",'
_IS_MARK = np.isin(np.arange(256), list(b'[]{}",'))
_NESTING = np.isin(np.arange(256), list(b"[{")).astype(np.int8) - np.isin(np.arange(256), list(b"]}"))


def _structure(text: bytes) -> Iterator[tuple[NDArray[np.intp], NDArray[np.uint8], NDArray[np.int32]]]:
    """In blocks, for the brackets and commas outside strings: position, byte, and the depth after it."""
    data = np.frombuffer(text.replace(b"\\\\", b"__").replace(b'\\"', b"__"), np.uint8)
    depth = quotes = 0
    for start in range(0, len(data), _BLOCK):
        positions = start + np.flatnonzero(_IS_MARK[data[start : start + _BLOCK]])
        is_quote = data[positions] == _QUOTE
        positions = positions[~is_quote & ((quotes + np.cumsum(is_quote, dtype=np.int32)) & 1 == 0)]
        quotes += int(is_quote.sum())
        if len(positions):
            marks = data[positions]
            depths = depth + np.cumsum(_NESTING[marks], dtype=np.int32)
            depth = int(depths[-1])
            yield positions, marks, depths


def check_depth(body: bytes, limit: int, outer: int = 0) -> None:
    if body.count(b"[") + body.count(b"{") + outer > limit and any(
        depths.max() + outer > limit for _, _, depths in _structure(body)
    ):
        raise LimitExceeded("max_json_depth", f"the JSON is nested more than {limit} deep")


def _item(array: bytes, index: int) -> bytes:
    """The text of one item of an array."""
    start, passed = array.index(b"[") + 1, 0
    for positions, marks, depths in _structure(array):
        ends = positions[(depths == 0) | ((depths == 1) & (marks == _COMMA))]
        if len(before := ends[: index - passed]):
            start = int(before[-1]) + 1
        if len(ends) > index - passed:
            return array[start : ends[index - passed]]
        passed += len(ends)
    return array[start:]


def _lines(body: bytes) -> Iterator[tuple[int, bytes]]:
    """Each top-level value with where it ends, and then whatever is left."""
    ends = (int(end) + 1 for positions, _, depths in _structure(body) for end in positions[depths == 0])
    for start, end in itertools.pairwise(itertools.chain([0], ends, [len(body)])):
        yield end, body[start:end]


def explain(body: bytes, error: Exception, sample: type[msgspec.Struct], is_array: bool) -> InvalidInput:
    """Find the sample at fault, and name its field, the rule and what arrived."""
    try:
        body.decode()
    except UnicodeDecodeError as bad:
        message = f"the body is not UTF-8: byte {bad.start} is 0x{body[bad.start]:02x}"
        return InvalidInput(message, code="invalid_json")
    message = str(error)
    if not isinstance(error, msgspec.ValidationError):
        return InvalidInput(_malformed(body, message), code="invalid_json")
    if is_array and (found := re.fullmatch(r"(.* - at `\$)\[(\d+)\](.*)", message, re.DOTALL)):
        index = int(found[2])
        return InvalidInput(
            f"sample {index + 1}: {_invalid(_item(body, index), found[1] + found[3], sample)}"
        )
    decoder = msgspec.json.Decoder(sample)
    for end, text in _lines(body):
        if len(text) >= len(body.rstrip() if end == len(text) else body):
            break  # the only one
        try:
            decoder.decode(text)
        except msgspec.MsgspecError as invalid:
            line = body.count(b"\n", 0, end - len(text.lstrip())) + 1
            return InvalidInput(f"line {line}: {_invalid(text, str(invalid), sample)}")
    # msgspec numbers lines as if they were an array.
    return InvalidInput(_invalid(body, message.replace(" - at `$[0]", " - at `$"), sample))


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An object's dictionary. Decoders keep the last of two equal keys, which drops data without a word."""
    if len(fields := dict(pairs)) < len(pairs):
        [(key, count)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"{shown(key)} is given {count} times in one object")
    return fields


def check_repeats(text: bytes, what: str) -> None:
    # Numbers are of no interest here, and their lengths take no memory.
    decoder = json.JSONDecoder(object_pairs_hook=without_repeats, parse_float=len, parse_int=len)
    source, position = text.decode(errors="replace"), 0
    try:
        while value := _VALUE_START.search(source, position):
            position = decoder.raw_decode(source, value.start())[1]
    except ValueError as error:
        raise InvalidInput(f"{what}: {error}") from None


def _malformed(body: bytes, message: str) -> str:
    if not (found := re.search(r"malformed: (.*) \(byte (\d+)\)", message)):
        return f"the JSON ends too soon, after {shown(body[-30:])}"
    position = int(found[2])
    line, column = body.count(b"\n", 0, position) + 1, position - body.rfind(b"\n", 0, position)
    reason = found[1]
    if word := _NOT_FINITE.search(body[max(position - 4, 0) : position + 9]):
        reason = f"a value must be a finite number, got {word[0].decode()}"
    near = shown(body[max(position - 20, 0) : position + 20])
    return f"not valid JSON at line {line}, column {column}: {reason}, near {near}"


def _invalid(text: bytes, message: str, sample: type[msgspec.Struct]) -> str:
    if unknown := re.match(r"Object contains unknown field `(.*?)`( - at `\$`)?$", message, re.DOTALL):
        return f"unknown field {shown(unknown[1])}; a sample has {', '.join(sample.__struct_fields__)}"
    if missing := re.match(r"Object missing required field `(\w+)`", message):
        return f"{missing[1]}: is required"
    rule, _, path = message.partition(" - at `$.")
    if place := re.match(r"(\w+)(?:\[(\d+)\])?", path):
        # If the sample is malformed further on, it is shown from its start.
        with contextlib.suppress(msgspec.MsgspecError):
            holder = msgspec.json.decode(text, type=msgspec.defstruct("Holder", [(place[1], msgspec.Raw)]))
            text = bytes(getattr(holder, place[1]))
            if place[2] and text.startswith(b"["):
                text = _item(text, int(place[2]))
    expected = "a finite number"
    if types := re.match(r"Expected `(.*?)`", rule):
        expected = " or ".join(_TYPE_NAMES[name] for name in types[1].split(" | ") if name in _TYPE_NAMES)
    got = "".join(char if char.isprintable() else " " for char in text.strip()[:80].decode(errors="replace"))
    return f"{place[0] + ': ' if place else ''}expected {expected}, got {got}"
