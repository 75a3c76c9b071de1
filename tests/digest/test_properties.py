"""Random histories of awkward data, checked against what must always hold."""

import numpy as np
import pytest

from tdigest import SCALES, ClusteringDigest, TDigest
from tests.digest.helpers import assert_size_bound, assert_sound, digest_of, stored

ORDINARY = [
    lambda rng, n: rng.lognormal(0, 2, n),
    lambda rng, n: np.round(rng.lognormal(4, 1, n)),
    lambda rng, n: np.round(rng.normal(0, 3, n), 2),
    lambda rng, n: rng.integers(-300, 300, n) * 1.0,
    lambda rng, n: rng.integers(0, 10**9, n) * 1.0,
    lambda rng, n: np.sort(rng.normal(rng.normal(0, 10), 1, n)),
    lambda rng, n: np.where(rng.random(n) < 0.3, np.pi, rng.exponential(3, n)),
    lambda rng, n: rng.choice(rng.random(300), n),
    lambda rng, n: 1.7e9 + rng.random(n) * 1e-3,
]
EXTREME = [
    lambda rng, n: rng.uniform(-1, 1, n) * 1.79e308,
    lambda rng, n: rng.integers(-400, 400, n) * 5e-324,
    lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-320, 308, n),
    lambda rng, n: 1 + rng.integers(0, 500, n) * 2.0**-52,
    lambda rng, n: 2.0**50 - rng.integers(-1, 5000, n),
]
WHOLE = [lambda rng, n: None, lambda rng, n: None, lambda rng, n: rng.integers(1, 20, n)]
UNEVEN = [
    lambda rng, n: rng.random(n) + 1e-3,
    lambda rng, n: 10 ** rng.uniform(-6, 12, n),
    lambda rng, n: np.round(10 ** rng.uniform(0, 14, n)),
    lambda rng, n: 10 ** rng.uniform(-320, 290, n),
]


def history(rng, sources, weightings, foreign):
    """Yields a digest after some of its random steps, with all the values it has seen."""
    sources, weightings = rng.choice(sources, rng.integers(1, 3)), rng.choice(weightings, 2)

    def new():
        kind = ClusteringDigest if rng.random() < 0.15 else TDigest
        alternate, stratify = rng.random(2) < 0.8
        return kind(
            rng.choice([10, 25, 100, 200]), rng.choice(SCALES), alternate=alternate, stratify=stratify
        )

    digest, seen = new(), np.empty(0)
    for step in range(8):
        size = int(10 ** rng.uniform(0, 4))
        values, weights = rng.choice(sources)(rng, size), rng.choice(weightings)(rng, size)
        seen = np.r_[seen, values]
        target = digest if rng.random() < 0.4 else new()
        target.update(values, weights)
        if target is not digest:
            if foreign and rng.random() < 0.3:
                target = TDigest.from_centroids(*target.centroids(), min=target.min, max=target.max)
                assert_sound(target)
            digest.merge(stored(target, compact=foreign and rng.random() < 0.3))
        if step == 7 or rng.random() < 0.3:
            yield digest, seen


@pytest.mark.parametrize("seed", range(60))
def test_whole_weights_keep_the_size_bound_and_the_sum(seed):
    for digest, seen in history(np.random.default_rng(seed), ORDINARY, WHOLE, foreign=False):
        assert_sound(digest)
        assert_size_bound(digest)
        means, weights = digest.centroids()
        assert (digest.min, digest.max) == (seen.min(), seen.max())
        assert (weights == np.round(weights)).all() and weights.sum() == digest.count
        assert abs(means @ weights - digest.sum) <= 1e-5 * (abs(means) @ weights)


@pytest.mark.parametrize("seed", range(120))
def test_any_finite_input_gives_a_sound_digest(seed):
    for digest, seen in history(
        np.random.default_rng(seed), ORDINARY + EXTREME, WHOLE + UNEVEN, foreign=True
    ):
        assert_sound(digest)
        assert (digest.min, digest.max) == (seen.min(), seen.max())


@pytest.mark.parametrize("seed", range(40))
def test_many_way_merges_are_sound_and_the_same_from_bytes(seed):
    rng = np.random.default_rng(seed)
    sources, weighting = rng.choice(ORDINARY + EXTREME, rng.integers(1, 3)), rng.choice(WHOLE + UNEVEN)
    options = {"compression": rng.choice([10, 50, 200]), "scale": rng.choice(SCALES)}
    sizes = rng.integers(0, 700, 150)
    parts = [digest_of(rng.choice(sources)(rng, n), weighting(rng, n), **options) for n in sizes]
    blobs = [part.to_bytes() for part in parts]
    digest = TDigest.merge_all(parts)
    assert_sound(digest)
    assert digest.count == pytest.approx(sum(part.count for part in parts))
    assert TDigest.merge_serialized(blobs).to_bytes() == digest.to_bytes()
    assert [part.to_bytes() for part in parts] == blobs


@pytest.mark.parametrize("weight", [1, 0.37])
def test_cdf_never_falls_between_adjacent_floats(weight):
    digest = digest_of(np.random.default_rng(0).lognormal(size=50_000), np.full(50_000, weight))
    for x in digest.quantile(np.linspace(0.01, 0.99, 50)):
        assert (np.diff(digest.cdf(x + np.arange(-300, 300) * np.spacing(x))) >= 0).all()
