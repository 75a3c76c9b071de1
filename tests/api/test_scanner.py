"""The compiled scanner may give up on any body, but what it reads must be what the general decoder reads."""

import json
import random

import numpy as np

from app.errors import OgiveError
from app.ingest._scan import scan
from app.ingest.batch import Batch
from app.ingest.json_samples import decode_any_json, decode_json
from app.series.limits import Limits
from tests.support.rig import START

SAMPLES = [
    {"name": 'a"\\é', "labels": {"k": "v}", "x": "\n"}, "values": [1, -2.5, 3e-7], "timestamp": START},
    {"timestamp": "2027-01-01T00:00:00Z", "value": 0.1, "name": "b"},
]


def test_numbers_are_rounded_correctly():
    rng = random.Random(6)
    texts = [repr(rng.lognormvariate(0, 12)) for _ in range(30_000)]
    for _ in range(30_000):
        digits = str(rng.randrange(10 ** rng.randint(1, 22)))
        point = rng.randint(1, len(digits))
        texts.append(f"{rng.choice(('', '-'))}{digits[:point]}.{digits[point:] or 0}e{rng.randint(-25, 25)}")
    # Half way between two doubles, and the nearest numbers to either side.
    for _ in range(10_000):
        half = (2 * rng.randrange(2**52, 2**53) + 1) * 25
        texts += [f"{half + offset}e-2" for offset in (-1, 0, 1)]
    texts += [
        "0",
        "5e-324",
        "1.7976931348623157e308",
        "18446744073709551616",
        "9999999999999999999",
        "0." + "0" * 30 + "1",
    ]
    body = f'{{"name":"m","values":[{",".join(texts)}]}}'.encode()
    [(_, values, _, _)], _ = scan(body, {}, lambda name, labels: name, float)
    assert values.tolist() == [float(text) for text in texts]


def outcome(decode, body, keys):
    batch = Batch(Limits(), START)
    try:
        decode(body, batch, keys)
    except OgiveError as error:
        return error.message
    return batch.accepted, [(key, np.ravel(values).tolist(), time) for key, values, _, time in batch.rows]


def test_mutated_bodies_get_the_same_outcome_from_both():
    rng, keys, scanned = random.Random(7), {}, 0
    bodies = [
        json.dumps(SAMPLES),
        json.dumps(SAMPLES, indent=1),
        "\n".join(json.dumps(s, separators=(",", ":")) for s in SAMPLES),
    ]
    pieces = [
        b"",
        b"\0",
        b"\xff",
        b"1e999",
        b'"value":1,',
        b'"name":"z",',
        b"null",
        *(bytes([c]) for c in b'{}[]",:\\ \n0-.e1'),
    ]
    for _ in range(30_000):
        body = bytearray(rng.choice(bodies).encode())
        for _ in range(rng.randint(1, 2)):
            position = rng.randrange(len(body))
            body[position : position + rng.choice((0, 1, 1, 4, 500))] = rng.choice(pieces)
            body = body or bytearray(b" ")
        body = bytes(body)
        assert outcome(decode_json, body, keys) == outcome(decode_any_json, body, {}), body
        scanned += scan(body, {}, lambda name, labels: name, bytes) is not None
    assert scanned > 3000
