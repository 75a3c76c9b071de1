"""Awkward values, weights and digests."""

import numpy as np

from tdigest import ClusteringDigest, TDigest

SCALES = ["k0", "k1", "k2", "k3", "k2-unnormalized", "k3-unnormalized"]
BIGGEST = np.finfo(float).max
EDGES = [0.0, -0.0, 1.0, -1.0, 5e-324, 2.3e-308, 2.0**31, 2.0**53, 2.0**63, 3.5e38, BIGGEST, -BIGGEST]
NOT_FINITE = [np.nan, np.inf, -np.inf]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def some_values(random, largest=5000):
    size = int((largest + 1) ** random.random()) - int(random.random() < 0.05)
    shapes = [
        lambda: random.lognormal(3, 2, size),
        lambda: random.normal(size=size),
        lambda: random.lognormal(3, 1, size).round(),
        lambda: random.integers(0, 10, size).astype(float),
        lambda: np.arange(size) * pick(random, [1.0, -0.1]),
        lambda: np.full(size, random.random()),
        lambda: np.where(random.random(size) < 0.5, 7.0, random.exponential(10, size)),
        lambda: random.normal(size=size) + 1e6 * (random.random(size) < 0.3),
        lambda: 1 + random.integers(0, 500, size) * 2.0**-52,
        lambda: random.choice([-1, 1], size) * 10 ** random.uniform(-320, 308, size),
        lambda: random.uniform(-1, 1, size) * BIGGEST,
        lambda: random.choice(EDGES, size),
    ]
    return pick(random, shapes)()


def some_weights(random, size):
    shapes = [
        *[lambda: None] * 4,
        lambda: random.integers(1, 1000, size).astype(float),
        lambda: random.uniform(0.01, 3, size),
        lambda: 10 ** random.uniform(-12, 15, size),
        lambda: 10 ** random.uniform(-300, 100, size),
    ]
    return pick(random, shapes)()


def empty_digest(random):
    compression, scale = pick(random, [10, 11, 20, 50, 100, 200, 1000]), pick(random, SCALES)
    if random.random() < 0.2:
        return ClusteringDigest(compression, scale)
    return TDigest(compression, scale, alternate=random.random() < 0.8, stratify=random.random() < 0.8)


def some_digest(random):
    digest, values = empty_digest(random), some_values(random, 2000)
    digest.update(values, some_weights(random, len(values)))
    return digest
