"""The ways in which a stream reaches a stored digest. Every digest goes through its bytes at every step."""

import numpy as np

from benchmarks.digest.changing_data import batches
from tdigest import TDigest


def _blob(values, compact=False):
    digest = TDigest()
    digest.update(values)
    return digest.to_bytes(compact=compact)


def one_by_one(first, parts):
    stored = _blob(first)
    for part in parts:
        digest = TDigest.from_bytes(stored)
        digest.merge(TDigest.from_bytes(_blob(part)))
        stored = digest.to_bytes()
    return TDigest.from_bytes(stored)


def many_at_a_time(first, parts, rng, compact=False):
    """Each merge takes the stored digest and 5 to 49 others."""
    stored = _blob(first, compact)
    for group in batches(np.arange(len(parts)), rng, 5, 49):
        blobs = [stored, *(_blob(parts[i], compact) for i in group)]
        stored = TDigest.merge_serialized(blobs).to_bytes(compact=compact)
    return TDigest.from_bytes(stored)


def in_tiers(parts, rng, compact=False):
    """As a store makes minutes from seconds and hours from minutes: 6 to 50 at a time, until one is left."""
    blobs = [_blob(part, compact) for part in parts]
    while len(blobs) > 1:
        groups = batches(np.arange(len(blobs)), rng, 6, 50)
        blobs = [
            TDigest.merge_serialized(blobs[i] for i in group).to_bytes(compact=compact) for group in groups
        ]
    return TDigest.from_bytes(blobs[0])


def _small_merges(smallest, largest):
    return lambda stream, rng: one_by_one(stream.before, batches(stream.after, rng, smallest, largest))


# Batches of more than 200 distinct values give compressed digests, so 1 to 600 mixes them with exact ones.
ROUTES = {
    "1": _small_merges(1, 1),
    "15": _small_merges(15, 15),
    "1 to 100": _small_merges(1, 100),
    "201 to 600": _small_merges(201, 600),
    "many, exact": lambda stream, rng: many_at_a_time(stream.before, batches(stream.after, rng), rng),
    "many, mixed": lambda stream, rng: many_at_a_time(
        stream.before, batches(stream.after, rng, 1, 600), rng, compact=True
    ),
    "tiers": lambda stream, rng: in_tiers(batches(stream.values, rng, 1, 600), rng, compact=True),
    "direct": lambda stream, rng: TDigest.from_bytes(_blob(stream.values)),
}
