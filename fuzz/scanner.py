"""Damaged JSON bodies. The compiled scanner may give up, but what it reads must be what msgspec reads."""

import json
import random
from collections import Counter

import numpy as np

from app.errors import OgiveError
from app.formats._scan import scan
from app.formats.batch import Batch
from app.formats.json_samples import decode_any_json, decode_json
from app.series.limits import Limits

NOW = 1_800_000_000
SAMPLES = [
    {"name": 'a"\\é', "labels": {"k": "v}", "x": "\n"}, "values": [1, -2.5, 3e-7], "timestamp": NOW},
    {"timestamp": "2027-01-01T00:00:00Z", "value": 0.1, "name": "b"},
]
BODIES = [
    json.dumps(SAMPLES),
    json.dumps(SAMPLES, indent=1),
    "\n".join(json.dumps(sample, separators=(",", ":")) for sample in SAMPLES),
]
PIECES = [
    *(b"", b"\0", b"\xff", b"1e999", b"e-22", b"9007199254740993", b"0" * 70),
    *(b'"value":1,', b'"name":"z",', b"null"),
    *(bytes([byte]) for byte in b'{}[]",:\\ \n0-.e1'),
]


def outcome(decode, body, keys):
    batch = Batch(Limits(), NOW)
    try:
        decode(body, batch, keys)
    except OgiveError as error:
        return error.message
    return batch.accepted, [(key, np.ravel(values).tolist(), time) for key, values, _, time in batch.rows]


def case(seed):
    rng, keys, totals = random.Random(seed), {}, Counter()
    for _ in range(1000):
        damaged = bytearray(rng.choice(BODIES).encode())
        for _ in range(rng.randint(1, 2)):
            position = rng.randrange(len(damaged))
            damaged[position : position + rng.choice((0, 1, 1, 4, 500))] = rng.choice(PIECES)
            damaged = damaged or bytearray(b" ")
        body = bytes(damaged)
        assert outcome(decode_json, body, keys) == outcome(decode_any_json, body, {}), body
        totals["scanned" if scan(body, {}, lambda name, labels: name, bytes) else "given up"] += 1
    return totals
