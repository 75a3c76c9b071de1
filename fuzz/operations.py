"""Random calls on a few digests, beside a model of each one's count, min and max."""

import contextlib
import copy
import math
import pickle
from collections import Counter
from typing import NamedTuple

import numpy as np

from fuzz.inputs import NOT_FINITE, empty_digest, pick, some_values, some_weights
from fuzz.invariants import check, check_export
from tdigest import TDigest, formats

STEPS = 30


class Model(NamedTuple):
    count: float = 0.0
    low: float = math.inf
    high: float = -math.inf

    def plus(self, other):
        return Model(self.count + other.count, min(self.low, other.low), max(self.high, other.high))

    def fed(self, values, weights):
        count = len(values) if weights is None else weights.sum()
        return self.plus(Model(count, min(values, default=math.inf), max(values, default=-math.inf)))


def update(random, digest, model, _):
    values = some_values(random)
    weights = some_weights(random, len(values))
    given = pick(random, [values, values.tolist(), iter(values), values.repeat(2)[::2], values.astype(">f8")])
    digest.update(given, weights)
    return digest, model.fed(values, weights)


def add(random, digest, model, _):
    values = some_values(random, 1500)
    weights = some_weights(random, len(values))
    for index, value in enumerate(values.tolist()):
        digest.add(value, 1 if weights is None else weights[index])
    return digest, model.fed(values, weights)


def refused_update(random, digest, model, _):
    values = np.r_[some_values(random), 1]
    weights, where = np.ones(len(values)), random.integers(len(values))
    if random.random() < 0.5:
        values[where], weights = pick(random, NOT_FINITE), pick(random, [None, weights])
    else:
        weights[where] = pick(random, [0, -1, *NOT_FINITE])
    before = digest.to_bytes()
    try:
        digest.update(pick(random, [values, values.tolist()]), weights)
    except ValueError:
        assert digest.to_bytes() == before, "a refused update changed the digest"
        return digest, model
    raise AssertionError("a bad value or weight was taken")


def reentrant_update(random, digest, model, _):
    """The values' own code uses the digest, and shortens the list, in the middle of the call."""

    class Meddler:
        def __float__(self):
            digest.update(extra)
            digest.quantile(0.5)
            del values[1:]
            return extra[0].item()

    extra = np.r_[1.0, some_values(random)]
    values = [1.0] * 50 + [Meddler()] + [1.0] * 50
    with contextlib.suppress(ValueError, RuntimeError):
        digest.update(values)
    # How much of the list counts is open, but the digest must be sound.
    return digest, Model(digest.count, digest.min, digest.max) if digest.count else model


def merge(random, digest, model, pool):
    other, other_model = pick(random, pool)
    digest.merge(other)
    return digest, model.plus(other_model)


def merge_many(random, digest, model, pool):
    parts = [digest]
    for _ in range(random.integers(pick(random, [20, 20, 20, 200]))):
        other, other_model = pick(random, pool)
        parts.append(other)
        model = model.plus(other_model)
    compression = pick(random, [None, 10, 100, 500])
    if random.random() < 0.5:
        return TDigest.merge_all(iter(parts), compression), model
    blobs = [part.to_bytes(compact=random.random() < 0.5) for part in parts]
    return TDigest.merge_serialized(blobs, compression), model


def top_up(random, digest, model, _):
    """Many small additions to a stored digest, which is when it places and drops probes."""
    values = some_values(random, 1000)
    if digest.count and random.random() < 0.5:
        values = digest.quantile(np.clip(random.normal(random.random(), 0.01, len(values)), 0, 1))
    for part in np.array_split(values, 25):
        digest.update(part)
        digest = TDigest.from_bytes(digest.to_bytes(compact=random.random() < 0.2))
    return digest, model.fed(values, None)


def duplicate(random, digest, model, _):
    ways = [
        copy.copy,
        copy.deepcopy,
        lambda digest: pickle.loads(pickle.dumps(digest)),
        lambda digest: TDigest.from_bytes(digest.to_bytes(compact=True)),
    ]
    return pick(random, ways)(digest), model


def export(random, digest, model, _):
    check_export(digest, pick(random, formats.NAMES))
    return digest, model


def start_over(random, *_):
    return empty_digest(random), Model()


OPERATIONS = [
    update,
    update,
    add,
    refused_update,
    reentrant_update,
    merge,
    merge_many,
    top_up,
    duplicate,
    export,
    start_over,
]


def case(seed):
    random = np.random.default_rng(seed)
    pool = [start_over(random) for _ in range(3)]
    for _ in range(STEPS):
        index, operation = random.integers(len(pool)), pick(random, OPERATIONS)
        digest, model = pool[index] = operation(random, *pool[index], pool)
        assert math.isclose(digest.count, model.count), f"wrong count after {operation.__name__}"
        assert not model.count or (digest.min, digest.max) == model[1:], (
            f"wrong ends after {operation.__name__}"
        )
        # A query settles the buffer, so leave some digests unsettled for the next call.
        if random.random() < 0.5:
            check(digest)
    return Counter(calls=STEPS)
