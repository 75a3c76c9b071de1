"""A row's exemplars: its few largest values that name a trace, largest first.

Each is the value and the Unix time as float64, a byte with the length of the trace id, and that id.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import TypeAlias

from app.columns._compiled import EXEMPLARS_KEPT

Exemplar: TypeAlias = tuple[float, float, bytes]  # value, time, trace id
_HEADER = struct.Struct("<ddB")


def largest(exemplars: Iterable[Exemplar]) -> list[Exemplar]:
    return sorted(exemplars, reverse=True)[:EXEMPLARS_KEPT]


def encode(exemplars: Iterable[Exemplar]) -> bytes:
    return b"".join(
        _HEADER.pack(value, time, len(trace)) + trace for value, time, trace in largest(exemplars)
    )


def decode(data: bytes) -> Iterator[Exemplar]:
    position = 0
    while position + _HEADER.size <= len(data):
        value, time, size = _HEADER.unpack_from(data, position)
        position += _HEADER.size + size
        yield value, time, data[position - size : position]
