"""Faults that have been reported against other t-digests, one test for each kind."""

import numpy as np
import pytest

from tdigest import ClusteringDigest, TDigest
from tests.digest.helpers import QS, assert_sound, digest_of, folded, rank_errors, stored, truth


@pytest.fixture(params=[TDigest, ClusteringDigest])
def kind(request):
    return request.param


@pytest.fixture(params=["samples", "weights"])
def repeated(request, kind):
    """Builds a digest from values and counts, as shuffled samples or as weighted ones."""

    def build(values, counts):
        if request.param == "weights":
            return digest_of(values, counts, kind)
        return digest_of(np.random.default_rng(0).permutation(np.repeat(values, counts)), kind=kind)

    return build


def test_one_sample(kind):
    assert (digest_of([123], kind=kind).quantile(QS) == 123).all()


def test_no_overshoot_beside_an_outlier(kind):
    assert digest_of([*range(1, 20), 1e6], kind=kind).quantile(0.89) == 18


def test_cdf_does_not_fall(kind):
    digest = digest_of([20, 5, 10, 25, 14, 27, 13], kind=kind)
    assert digest.cdf([4, 22, 23, 27]).tolist() == [0, 5 / 7, 5 / 7, 1]


@pytest.mark.parametrize("times", [1, 100_000])
def test_no_answers_between_discrete_values(repeated, times):
    digest = repeated([1000, 3000, 9000], np.array([26, 11, 2]) * times)
    assert digest.quantile([0.9, 0.95]).tolist() == [3000, 9000]


def test_a_heavy_value_is_not_smeared(repeated):
    assert repeated([1, 50, 100], [2, 10**6, 2]).quantile([0.25, 0.75]).tolist() == [50, 50]


def test_a_heavy_end_point(repeated):
    digest = repeated([1], [2])
    assert (digest.cdf(0.99), digest.cdf(1), digest.cdf(1, ties="mid")) == (0, 1, 0.5)


def test_rounding_does_not_disorder_equal_values(repeated):
    value = 0.8046947099707735
    digest = repeated([value], [7])
    assert {*digest.quantile(QS), *digest.centroids()[0], digest.mean} == {value}


def test_ties_do_not_move_into_the_tails(kind):
    values = np.random.default_rng(0).integers(0, 10, 10_000)
    assert np.array_equal(digest_of(values, kind=kind).quantile(QS), truth(values, QS))


def test_counts_beyond_32_bits(kind):
    digest = digest_of(np.arange(1000), np.full(1000, 5e6), kind)
    digest.add(1)
    assert digest.count == stored(digest).count == stored(digest, compact=True).count == 5e9 + 1


def test_no_overflow_in_differences_and_sums(kind):
    values = np.random.default_rng(0).uniform(-1, 1, 100_000) * 1e308
    digest = digest_of(values, kind=kind)
    assert_sound(digest)
    assert rank_errors(digest, values).max() < 0.005
    assert digest.mean == pytest.approx((values / len(values)).sum(), abs=1e303)


@pytest.mark.parametrize("size", [5, 50_000])
@pytest.mark.parametrize(
    "column, bad", [(0, np.nan), (0, np.inf), (0, -np.inf), (1, 0), (1, -1), (1, np.nan), (1, np.inf)]
)
def test_a_bad_sample_refuses_the_whole_batch(kind, size, column, bad):
    digest = digest_of(np.arange(1000), kind=kind)
    before = digest.to_bytes()
    for position in (0, size // 2, size - 1):
        batch = np.ones((2, size))
        batch[column, position] = bad
        for arguments in [batch] if column else [batch, batch[:1]]:
            with pytest.raises(ValueError, match=rf"{('values', 'weights')[column]}\[{position}\] must be"):
                digest.update(*arguments)
        with pytest.raises(ValueError, match="finite"):
            digest.add(*batch[:, position])
    assert digest.to_bytes() == before


@pytest.mark.parametrize("size", [10, 10_000])
def test_merges_with_empties_and_with_itself(kind, size):
    full, was_empty = digest_of(np.arange(size), kind=kind), kind()
    full.merge(kind())
    was_empty.merge(full)
    for digest in (full, was_empty, kind.merge_all([kind(), full, kind(10)])):
        assert (digest.count, digest.min, digest.max, digest.compression) == (size, 0, size - 1, 200)
    full.merge(full)
    assert (full.count, full.sum, full.min, full.max) == (2 * size, size * (size - 1), 0, size - 1)


def test_a_value_that_only_the_first_parts_repeat_keeps_its_weight_in_a_wide_merge():
    random, repeated = np.random.default_rng(0), np.e
    values = random.lognormal(size=10**6)
    values[:100_000:20] = repeated
    merged = TDigest.merge_all(stored(digest_of(part)) for part in np.split(values, 200))
    below, up_to = merged.cdf([np.nextafter(repeated, 0), repeated]) * len(values)
    assert up_to - below == pytest.approx(5000)
    assert below == pytest.approx((values < repeated).sum(), abs=200)
    assert_sound(merged)


def test_ordered_disjoint_parts(kind):
    values = np.arange(4000) / 3999
    parts = [digest_of(part, kind=kind) for part in np.split(values, [1000])]
    assert kind.merge_all(parts).quantile(0.5) == pytest.approx(0.5, abs=0.001)


@pytest.mark.parametrize("size", [1, 150, 30_000])
def test_a_round_trip_changes_no_answer(kind, size):
    digest = digest_of(np.random.default_rng(0).lognormal(size=size), kind=kind)
    before = digest.count, digest.sum, digest.min, digest.max, *digest.quantile(QS)
    copy = stored(digest)
    assert (copy.count, copy.sum, copy.min, copy.max, *copy.quantile(QS)) == before


def test_no_drift_when_stored_after_every_update(kind):
    values, digest = np.random.default_rng(0).lognormal(size=300_000), kind()
    for part in np.split(values, 3000):
        digest.update(part)
        digest = kind.from_bytes(digest.to_bytes())
    direct = rank_errors(digest_of(values, kind=kind), values).mean()
    assert rank_errors(digest, values).mean() < 3 * direct


@pytest.mark.parametrize("trend", [0, 3])
def test_no_drift_over_ten_thousand_merges(trend):
    values = np.random.default_rng(0).lognormal(np.linspace(0, trend, 10**6))
    direct = rank_errors(digest_of(values), values).mean()
    assert rank_errors(folded(np.split(values, 10_000)), values).mean() < 2 * direct
