"""What must hold for every digest, however it came about."""

import math

import numpy as np

from tdigest import TDigest, formats

QS = np.r_[0, 1e-300, 1e-9, 1e-4, np.linspace(0.01, 0.99, 25), 1 - 1e-4, 1 - 1e-9, 1]
# The stored form keeps a fractional count apart from the weights, and lets the two differ by 1e-3.
COUNT_SLACK = 2e-3


def ascending(values):
    return (values[1:] >= values[:-1]).all()


def check(digest):
    means, weights = digest.centroids()
    if not len(means):
        assert digest.count == 0 and math.isnan(digest.quantile(0.5))
        return
    low, high = digest.min, digest.max
    assert -math.inf < low <= means[0] and means[-1] <= high < math.inf, "means leave min..max"
    assert low <= digest.mean <= high, "the mean leaves min..max"
    assert ascending(means), "means are out of order"
    assert (weights > 0).all() and math.isclose(weights.sum(), digest.count, rel_tol=COUNT_SLACK), (
        "weights don't add up"
    )
    assert len(means) <= digest.compression or "unnormalized" in digest.scale, "too many centroids"
    assert low <= digest.trimmed_mean(0.1, 0.8) <= high, "the trimmed mean leaves min..max"
    for how in ({}, {"interpolation": "linear"}):
        answers = digest.quantile(QS, **how)
        assert (answers[0], answers[-1]) == (low, high), f"quantiles don't span min..max {how}"
        assert ascending(answers), f"quantiles fall {how}"
        shares = digest.cdf(np.sort(np.r_[answers, means]), **how)
        assert ascending(np.r_[0, shares, 1]) and shares[-1] == 1, f"the CDF falls or leaves 0..1 {how}"
    back = TDigest.from_bytes(digest.to_bytes())
    assert np.array_equal(back.quantile(QS), digest.quantile(QS)), "a round trip changes answers"
    assert back.to_bytes(version=1) == digest.to_bytes(version=1), "the format versions disagree"


def check_export(digest, name):
    """Whatever we agree to write, we can read, with the same totals."""
    try:
        data = formats.dumps(digest, name)
    except ValueError as error:
        assert "can't hold this digest" in str(error), error
        return None
    back = formats.loads(data, name)
    before, after = digest.centroids()[1].sum(), back.centroids()[1].sum()
    assert math.isclose(before, after, rel_tol=1e-6), f"{name} changes the count"
    assert not back.count or (back.min, back.max) == (digest.min, digest.max), f"{name} changes min or max"
    return data
