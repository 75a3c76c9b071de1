"""Damaged protobuf spans. Whatever the protobuf library reads, the compiled scanner must read alike."""

import random
from collections import Counter

from google.protobuf.message import DecodeError
from opentelemetry.proto.trace.v1.trace_pb2 import ScopeSpans, Span

from app.formats.otlp import _scan_spans as scan

WANTED = ("route", "code")
ATTRIBUTES = [
    {"key": "route", "value": {"string_value": "/pay" * 40}},
    {"key": "other", "value": {"double_value": 0.5}},
    {"key": "code", "value": {"int_value": -1}},
]
SPANS = [
    Span(name="é", kind=2, attributes=ATTRIBUTES, status={"code": 2, "message": "no"}, flags=1),
    Span(start_time_unix_nano=1, end_time_unix_nano=2**64 - 1, trace_id=b"t" * 16, trace_state="ot=th:8"),
    Span(status={}, events=[{"name": "a"}]),
]


def identity(span):
    kept = [pair for pair in span.attributes if pair.key in WANTED]
    return span.name, span.kind, span.status.code, [pair.SerializeToString() for pair in kept]


def by_library(body):
    return [
        (identity(s), s.start_time_unix_nano, s.end_time_unix_nano, s.trace_state.encode(), s.trace_id)
        for s in ScopeSpans.FromString(body).spans
    ]


def by_scanner(body):
    found = list(scan.spans(body, tuple(name.encode() for name in WANTED)))
    assert len(list(scan.submessages(body, ScopeSpans.SPANS_FIELD_NUMBER))) == len(found)
    return [
        (identity(Span.FromString(kept)), start, end, state.encode("latin-1"), trace_id)
        for kept, start, end, state, trace_id in found
    ]


def outcome(read, body):
    try:
        return read(body)
    except DecodeError as error:
        return error


def damaged(rng, message):
    data = bytearray(message)
    for _ in range(rng.randrange(3)):
        at = rng.randrange(len(data) + 1)
        piece = rng.choice((b"", b"\xff" * 9, b"\x80", rng.randbytes(1), rng.randbytes(1), rng.randbytes(1)))
        data[at : at + rng.choice((0, 1, 1, 1, 500))] = piece
    return bytes(data)


def case(seed):
    rng, totals = random.Random(seed), Counter()
    for _ in range(1000):
        # Two messages in a row are one, with fields repeated and out of order.
        span = damaged(rng, b"".join(one.SerializeToString() for one in rng.choices(SPANS, k=2)))
        body = b"\x12" + bytes((len(span) & 0x7F | 0x80, len(span) >> 7)) + span
        body = damaged(rng, body) if rng.random() < 0.2 else body
        expected, found = outcome(by_library, body), outcome(by_scanner, body)
        if isinstance(expected, DecodeError):
            totals["invalid"] += 1  # the scanner may miss damage inside the fields that it skips
        elif isinstance(found, DecodeError):
            # The library still skips groups, which protobuf gave up before OTLP began.
            assert "wire type" in str(found), body
            totals["with a group"] += 1
        else:
            assert found == expected, body
            totals["read alike"] += 1
    return totals
