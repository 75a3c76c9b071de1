"""Damages valid digests of every format. Each must be refused with ValueError, or load as a sound digest."""

import contextlib
import re
import struct
import zlib
from collections import Counter

import numpy as np

from fuzz.inputs import EDGES, NOT_FINITE, pick, some_digest
from fuzz.invariants import check, check_export
from tdigest import TDigest, formats

MUTANTS = 25
INTEGERS = [0, 1, 2, 127, 128, 255, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 2**53 + 1, 2**64 - 1]
WORDS = [
    b"0",
    b"-1",
    b"0.5",
    b"1e308",
    b"1e999",
    b"1e-320",
    b"NaN",
    b"null",
    b"true",
    b"[]",
    b"{}",
    b"9" * 30,
]


def with_checksum(data):
    """A native digest with its CRC made right, so that damage reaches the parser behind that check."""
    return data[:-4] + zlib.crc32(data[:-4]).to_bytes(4, "little")


def awkward_field(random):
    order = pick(random, "<>")
    if random.random() < 0.5:
        size = pick(random, [1, 2, 4, 8])
        return (pick(random, INTEGERS) % 256**size).to_bytes(size, "little" if order == "<" else "big")
    value = pick(random, EDGES + NOT_FINITE)
    return struct.pack(order + ("d" if abs(value) > 1e38 or random.random() < 0.6 else "f"), value)


def mutate(random, data):
    # Half of the damage goes to the header, where the lengths are.
    at = int(random.integers((min(len(data), 48) if random.random() < 0.5 else len(data)) + 1))
    span = int(random.integers(1, 17))
    if data.isascii() and random.random() < 0.6 and (numbers := list(re.finditer(rb"[-+.e0-9]{1,30}", data))):
        number = pick(random, numbers)
        return data[: number.start()] + pick(random, WORDS) + data[number.end() :]
    field = awkward_field(random)
    flipped = bytes(byte ^ 1 << int(random.integers(8)) for byte in data[at : at + 1])
    return pick(
        random,
        [
            *[data[:at] + flipped + data[at + 1 :]] * 3,
            *[data[:at] + field + data[at + len(field) :]] * 3,
            data[:at],
            data[:at] + data[at + span :],
            data[:at] + random.bytes(span) + data[at:],
            data[: at + span] + data[at:],
        ],
    )


def exercise(random, digest, original):
    check(digest)
    check_export(digest, pick(random, formats.NAMES))
    with contextlib.suppress(ValueError):  # the total weight may overflow
        digest.merge(original)
        digest.update(random.normal(size=300))
    check(digest)


def case(seed):
    random, outcomes = np.random.default_rng(seed), Counter()
    original = some_digest(random)
    name = "native" if random.random() < 0.4 else pick(random, formats.NAMES[1:])
    valid = check_export(original, name)
    if name == "native":
        valid = original.to_bytes(**pick(random, [{}, {}, {"compact": True}, {"version": 1}]))
        assert with_checksum(valid) == valid, "the checksum has moved; with_checksum must follow"
    for _ in range(MUTANTS if valid else 0):
        data = valid
        for _ in range(random.integers(1, 4)):
            data = mutate(random, data)
        readers = [lambda data: formats.loads(data, name)]
        if name == "native":
            data = with_checksum(data)
            readers.append(lambda data: TDigest.merge_serialized([valid, data]))
        kind = "native" if name == "native" else "foreign"
        try:
            digest = pick(random, readers)(data)
        except ValueError:
            outcomes[f"{kind} refused"] += 1
        else:
            outcomes[f"{kind} loaded"] += 1
            exercise(random, digest, original)
    return outcomes
