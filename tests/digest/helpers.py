import struct
import zlib

import numpy as np

from tdigest import TDigest

QS = np.unique(np.r_[np.linspace(0, 1, 201), 1e-4, 1e-3, 0.999, 0.9999])


def digest_of(values, weights=None, kind=TDigest, **options):
    digest = kind(**options)
    digest.update(values, weights)
    return digest


def stored(digest, **options):
    return TDigest.from_bytes(digest.to_bytes(**options))


def folded(parts, **options):
    """As the service keeps a bucket: one merge and one round trip for each part."""
    blob = TDigest(**options).to_bytes()
    for part in parts:
        blob = TDigest.merge_serialized([blob, digest_of(part, **options).to_bytes()]).to_bytes()
    return TDigest.from_bytes(blob)


def merged(values, ways, **options):
    return stored(
        TDigest.merge_all(stored(digest_of(part, **options)) for part in np.array_split(values, ways))
    )


# The routes by which data reaches a digest that answers.
ROUTES = {
    "direct": digest_of,
    "compact": lambda values: stored(digest_of(values), compact=True),
    "merged": lambda values: merged(values, 20),
    "folded": lambda values: folded(np.array_split(values, max(len(values) // 100, 1))),
}


def truth(values, qs):
    return np.quantile(values, qs, method="inverted_cdf")


def rank_errors(digest, values, qs=QS, **options):
    """As fractions of the count."""
    ordered, answers = np.sort(values), digest.quantile(qs, **options)
    below, through = (np.searchsorted(ordered, answers, side) / len(ordered) for side in ("left", "right"))
    return np.maximum(0, np.maximum(below - qs, qs - through))


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def k(digest, q):
    """The paper's scale functions."""
    delta, name = digest.compression, digest.scale
    if name == "k0":
        return delta / 2 * q
    if name == "k1":
        return delta / (2 * np.pi) * np.arcsin(2 * q - 1)
    with np.errstate(divide="ignore"):
        if name.startswith("k2"):
            shape, offset = np.log(q) - np.log(1 - q), 24
        else:
            shape, offset = np.where(q <= 0.5, np.log(2 * q), -np.log(2 * (1 - q))), 21
    if name.endswith("unnormalized"):
        return delta * shape
    return delta / (4 * np.log(max(digest.count / delta, 1)) + offset) * shape


def assert_size_bound(digest):
    (_, weights), (lows, highs) = digest.centroids(), digest.ranges()
    sizes = np.diff(k(digest, np.r_[0, np.cumsum(weights)] / weights.sum()))
    assert (sizes[lows < highs] <= 1 + 1e-6).all()


def assert_sound(digest):
    """What holds for every non-empty digest, whatever went into it."""
    (means, weights), (lows, highs) = digest.centroids(), digest.ranges()
    edges = np.r_[digest.min, np.c_[lows, means, highs].ravel(), digest.max]
    assert np.isfinite(edges).all() and (edges[:-1] <= edges[1:]).all()
    assert (weights > 0).all() and np.isclose(weights.sum(), digest.count, rtol=1e-9, atol=0)
    assert len(means) <= digest.compression or digest.scale.endswith("unnormalized")
    assert digest.min <= digest.mean <= digest.max
    assert digest.min <= digest.trimmed_mean(0.1, 0.7) <= digest.max

    for interpolation in ("curve", "linear"):
        answers = digest.quantile(QS, interpolation=interpolation)
        assert (answers[0], answers[-1]) == (digest.min, digest.max)
        assert (answers[:-1] <= answers[1:]).all()
        xs = np.sort(np.r_[answers, edges, np.nextafter(answers, 0)])
        for ties in ("mid", "right"):
            shares = digest.cdf(xs, ties=ties, interpolation=interpolation)
            assert (shares[:-1] <= shares[1:]).all() and 0 <= shares[0] <= shares[-1] <= 1
        assert shares[-1] == 1
    assert (digest.cdf(digest.quantile(QS)) >= QS - 1e-12).all()

    copy = stored(digest)
    assert copy.to_bytes() == digest.to_bytes()
    assert (copy.count, copy.sum, copy.min, copy.max) == (digest.count, digest.sum, digest.min, digest.max)
    assert np.array_equal(copy.quantile(QS), digest.quantile(QS))
    assert np.array_equal(stored(digest, compact=True).centroids()[1], weights)
