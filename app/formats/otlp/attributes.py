"""Attributes as labels, and trace ids as text."""

import base64
import re
from collections.abc import Iterable
from typing import Any

import msgspec

# Few, and each with few values. Instrumentation sends either name of the renamed ones, or both.
_RESOURCE_LABELS = (
    "service.name",
    "service.namespace",
    "deployment.environment.name",
    "deployment.environment",
)
_SPAN_LABELS = (
    "http.route",
    "http.request.method",
    "http.method",
    "http.response.status_code",
    "http.status_code",
    "rpc.response.status_code",
    "rpc.grpc.status_code",
)
_HEX_ID = re.compile(r"[0-9a-fA-F]{32}")
_BASE64_ID = re.compile(r"[A-Za-z0-9+/]{22}==")
_NO_TRACE = bytes(16)


class LabelRules:
    """Which attributes become labels: the defaults, and the comma-separated additions of the settings."""

    def __init__(self, span_labels: str = "", resource_labels: str = "") -> None:
        self.span = _names(_SPAN_LABELS, span_labels)
        self.resource = _names(_RESOURCE_LABELS, resource_labels)

    def of_resource(self, resource: Any) -> dict[str, str]:
        return {pair.key: text_of(pair.value) for pair in resource.attributes if pair.key in self.resource}


def _names(defaults: tuple[str, ...], more: str) -> frozenset[str]:
    return frozenset((*defaults, *filter(None, map(str.strip, more.split(",")))))


def texts_of(attributes: Iterable[Any]) -> dict[str, str]:
    return {pair.key: text_of(pair.value) for pair in attributes}


def text_of(value: Any) -> str:
    """An AnyValue as a label's value. What is no string is written as in JSON."""
    if plain := value.string_value or value.int_value:  # by far the most common
        return str(plain)
    plain = _plain(value)
    if plain is None or isinstance(plain, str):
        return plain or ""
    return repr(plain) if isinstance(plain, float) else msgspec.json.encode(plain).decode()


def _plain(value: Any) -> Any:
    kind = value.WhichOneof("value")
    content = getattr(value, kind) if kind else None
    if kind == "array_value":
        return [_plain(item) for item in value.array_value.values]
    if kind == "kvlist_value":
        return dict(sorted({pair.key: _plain(pair.value) for pair in value.kvlist_value.values}.items()))
    if isinstance(content, bytes):
        return base64.b64encode(content).decode()
    # JavaScript has one kind of number, so 200 may arrive as either.
    if isinstance(content, float) and content.is_integer() and abs(content) < 2**53:
        return int(content)
    return content


def trace_id_text(trace_id: bytes | str) -> str | None:
    """The id in lower-case hexadecimal, or None if it isn't a valid one."""
    if isinstance(trace_id, str):
        if _HEX_ID.fullmatch(trace_id):
            trace_id = bytes.fromhex(trace_id)
        elif _BASE64_ID.fullmatch(trace_id):  # as general protobuf libraries write it
            trace_id = base64.b64decode(trace_id)
        else:
            return None
    return trace_id.hex() if len(trace_id) == 16 and trace_id != _NO_TRACE else None
