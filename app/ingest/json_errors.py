"""Saying what is wrong with a JSON body. Only refused requests pay for any of this."""

import re

import msgspec
import numpy as np

from app.errors import InvalidInput, LimitExceeded, shown

_ESCAPE = re.compile(rb"\\[\\\"]")
_BLOCK = 1 << 20
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_NOT_FINITE = re.compile(rb"-?(NaN|Infinity|nan|inf)")
_TYPE_NAMES = {
    "float": "a number",
    "int": "a number",
    "str": "a string",
    "array": "a list",
    "object": "an object",
}


def check_depth(body: bytes, limit: int, outer: int = 0) -> None:
    marks = np.frombuffer(_ESCAPE.sub(b"", body).translate(None, _NOT_STRUCTURE), np.uint8)
    depth, quotes = outer, 0
    for start in range(0, len(marks), _BLOCK):
        block = marks[start : start + _BLOCK]
        seen = quotes + np.cumsum(block == ord('"'), dtype=np.int32)
        change = np.isin(block, list(b"[{")).astype(np.int8) - np.isin(block, list(b"]}"))
        depths = depth + np.cumsum(change * (seen % 2 == 0), dtype=np.int32)
        if depths.max() > limit:
            raise LimitExceeded("max_json_depth", f"the JSON is nested more than {limit} deep")
        depth, quotes = int(depths[-1]), int(seen[-1])


def explain(body: bytes, error: Exception, sample: type[msgspec.Struct], is_array: bool) -> InvalidInput:
    """Find the sample at fault, and name its field, the rule and what arrived."""
    try:
        body.decode()
    except UnicodeDecodeError as bad:
        return InvalidInput(
            f"the body is not UTF-8: byte {bad.start} is 0x{body[bad.start]:02x}", code="invalid_json"
        )
    try:
        if is_array:
            texts = msgspec.json.decode(body, type=list[msgspec.Raw])
        else:
            texts = msgspec.json.Decoder(msgspec.Raw).decode_lines(body)
    except msgspec.MsgspecError as malformed:
        return InvalidInput(_malformed(body, str(malformed)), code="invalid_json")
    decoder = msgspec.json.Decoder(sample)
    for number, text in enumerate(texts, 1):
        try:
            decoder.decode(text)
        except msgspec.MsgspecError as invalid:
            place = (
                ""
                if len(texts) == 1
                else f"sample {number}: "
                if is_array
                else f"line {_line(body, texts, number)}: "
            )
            return InvalidInput(place + _invalid(text, str(invalid), sample))
    return InvalidInput(f"the JSON can't be read: {shown(str(error))}", code="invalid_json")


def _line(body: bytes, texts: list[msgspec.Raw], number: int) -> int:
    start = end = 0
    for text in texts[:number]:
        start = body.index(bytes(text), end)
        end = start + len(text)
    return body.count(b"\n", 0, start) + 1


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


def _invalid(text: msgspec.Raw, message: str, sample: type[msgspec.Struct]) -> str:
    if unknown := re.match(r"Object contains unknown field `(.*)`", message, re.DOTALL):
        return f"unknown field {shown(unknown[1])}; a sample has {', '.join(sample.__struct_fields__)}"
    if missing := re.match(r"Object missing required field `(\w+)`", message):
        return f"{missing[1]}: is required"
    rule, _, path = message.partition(" - at `$.")
    place = re.match(r"(\w+)(?:\[(\d+)\])?", path)
    if place:
        text = msgspec.json.decode(text, type=dict[str, msgspec.Raw])[place[1]]
        if place[2] and bytes(text).startswith(b"["):
            items = msgspec.json.decode(text, type=list[msgspec.Raw])
            text = items[int(place[2])] if int(place[2]) < len(items) else text
    expected = "a finite number"
    if types := re.match(r"Expected `(.*?)`", rule):
        expected = " or ".join(_TYPE_NAMES[name] for name in types[1].split(" | ") if name in _TYPE_NAMES)
    got = "".join(char if char.isprintable() else " " for char in bytes(text)[:80].decode(errors="replace"))
    return f"{place[0] + ': ' if place else ''}expected {expected}, got {got}"
