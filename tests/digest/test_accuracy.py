"""The estimator's promises, by every route that data takes to an answer."""

import numpy as np
import pytest

from tdigest import SCALES, ClusteringDigest, TDigest
from tests.digest.helpers import (
    QS,
    ROUTES,
    assert_size_bound,
    digest_of,
    merged,
    rank_errors,
    stored,
    truth,
)

SIZE = 100_000


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture(params=ROUTES)
def route(request):
    return ROUTES[request.param]


SHAPES = {
    "lognormal": lambda rng: rng.lognormal(size=SIZE),
    "pareto": lambda rng: rng.pareto(1.1, SIZE),
    "ascending": lambda rng: np.sort(rng.normal(size=SIZE)),
    "descending": lambda rng: -np.sort(rng.exponential(size=SIZE)),
    "two modes": lambda rng: rng.normal(np.where(rng.random(SIZE) < 0.7, 10, 100), 1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_errors_are_near_the_sampling_noise(rng, route, shape):
    values = SHAPES[shape](rng)
    errors = rank_errors(route(values), values)
    assert errors.mean() < 2.5e-4
    assert (errors <= 3e-3 * np.sqrt(QS * (1 - QS)) + 2 / SIZE).all()


def test_valleys_between_modes_survive_merging(rng, route):
    values = rng.normal(8 * rng.integers(0, 5, 3 * SIZE), 1)
    assert rank_errors(route(values), values).mean() < 3 * rank_errors(digest_of(values), values).mean()


def test_the_curve_beats_straight_lines_on_skewed_data(rng):
    values = rng.lognormal(size=10**6)
    digest = digest_of(values)
    assert (
        10 * rank_errors(digest, values).mean() < rank_errors(digest, values, interpolation="linear").mean()
    )


def test_exact_up_to_compression_distinct_values(rng, route):
    distinct = rng.lognormal(size=200)
    values = rng.choice(distinct, 20_000)
    digest = route(values)
    assert np.array_equal(digest.quantile(QS), truth(values, QS))
    assert np.array_equal(digest.cdf(distinct), (values <= distinct[:, None]).mean(axis=1))
    assert digest.trimmed_mean(0.1, 0.8) == pytest.approx(np.sort(values)[2000:16_000].mean(), rel=1e-12)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.3])
def test_a_heavy_value_among_continuous_ones_is_returned_exactly(rng, route, share):
    values = np.where(rng.random(SIZE) < share, np.e / 2, rng.lognormal(size=SIZE))
    start, end = (values < np.e / 2).mean(), (values <= np.e / 2).mean()
    inside = np.linspace(start, end, 11)[1:-1]
    assert (route(values).quantile(inside) == np.e / 2).all()


@pytest.mark.parametrize("decimals", [0, 15])
def test_a_value_that_starts_repeating_late_is_returned_exactly(rng, route, decimals):
    values = rng.lognormal(8, 1, SIZE).round(decimals)
    values[SIZE // 2 :][rng.random(SIZE // 2) < 0.05] = 5000
    inside = np.linspace((values < 5000).mean(), (values <= 5000).mean(), 11)[1:-1]
    assert (route(values).quantile(inside) == 5000).all()


@pytest.mark.parametrize("size", [300, 3000, SIZE])
@pytest.mark.parametrize("share", [0.03, 0.5, 0.8])
def test_no_answer_from_inside_a_wide_gap(rng, route, size, share):
    values = rng.random(size) + 50 * (rng.random(size) > share)
    digest = route(values)
    answers = digest.quantile(np.linspace(0, 1, 2 * size + 1)[:: 1 + size // 5000])
    assert not ((answers > 1.01) & (answers < 49.99)).any()
    assert digest.cdf(2) == digest.cdf(49) == (values < 2).mean()


@pytest.mark.parametrize("decimals", [0, 3])
def test_rounded_data_gets_rounded_answers(rng, route, decimals):
    values = np.round(rng.lognormal(5, 1, SIZE)) / 10**decimals
    digest = route(values)
    assert np.array_equal(digest.quantile(QS), digest.quantile(QS).round(decimals))
    assert rank_errors(digest, values).mean() < 5e-5


def test_cdf_and_quantile_agree(rng, route):
    digest = route(rng.lognormal(size=SIZE))
    excess = digest.cdf(digest.quantile(QS)) - QS
    assert excess.min() > -1e-12 and excess.max() < 1.001 / SIZE


def test_trimmed_mean(rng, route):
    values = rng.lognormal(size=SIZE)
    digest = route(values)
    assert digest.trimmed_mean(0.05, 0.95) == pytest.approx(np.sort(values)[5000:95_000].mean(), rel=1e-4)
    assert digest.trimmed_mean(0, 1) == pytest.approx(values.mean(), rel=1e-6)


@pytest.mark.parametrize("kind", [TDigest, ClusteringDigest])
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("order", [np.array, np.sort])
def test_every_scale_in_both_variants(rng, kind, scale, order):
    values = order(rng.normal(size=30_000))
    digest = digest_of(values, kind=kind, compression=100, scale=scale)
    assert_size_bound(digest)
    assert rank_errors(digest, values).max() < 0.005
    assert (len(digest.centroids()[0]) > 100) == scale.endswith("unnormalized")


def test_clustering_consolidates_ordered_input():
    digest = ClusteringDigest(50)
    for value in range(50_000):
        digest.add(value)
    assert digest.nbytes < 100_000
    assert digest.quantile(0.5) == pytest.approx(25_000, abs=50)


def test_variants_and_compressions_merge(rng):
    values = rng.lognormal(size=SIZE)
    first, second = np.split(values, 2)
    parts = [digest_of(first, compression=400), digest_of(second, kind=ClusteringDigest, compression=100)]
    for asked, expected in [(None, 100), (50, 50), (1000, 1000)]:
        digest = TDigest.merge_all(parts, asked)
        assert digest.compression == expected
        assert_size_bound(digest)
        assert rank_errors(digest, values).max() < 0.004


@pytest.mark.parametrize("rate", [1e-6, 1 / 0.3, 1e12])
def test_fractional_and_huge_weights(rng, rate):
    values = rng.lognormal(size=20_000)
    digest = stored(digest_of(values, np.full(len(values), rate)))
    assert digest.count == pytest.approx(len(values) * rate)
    assert rank_errors(digest, values).max() < 0.003


def test_linear_interpolation_follows_the_papers_four_cases():
    digest = TDigest.from_centroids([2, 10, 20, 30, 40, 60], [6, 4, 1, 1, 4, 2], min=0, max=70)
    cases = {
        0: 1,  # a single sample at the minimum,
        1: 2,  # and a line from there to the first mean
        6: 5.5,  # between two clusters
        15: 9,  # from a cluster to a single sample
        20: 11,
        25: 11,  # level between single samples
        35: 13,
        50: 17,  # a last cluster of two is 50 and 70
        69: 17,
        70: 18,
    }
    assert digest.cdf(list(cases), interpolation="linear") * 18 == pytest.approx(list(cases.values()))
    assert digest.cdf(20, ties="mid", interpolation="linear") * 18 == pytest.approx(10.5)
    ranks = np.array([0.5, 2, 5.5, 9, 10.5, 11.5, 13, 16.5, 17.5])
    assert digest.quantile(ranks / 18, interpolation="linear") == pytest.approx(
        [0, 1, 6, 15, 20, 30, 35, 50, 70]
    )


def test_real_response_times_from_four_hosts(shared_data):
    values = np.loadtxt(shared_data / "jmeter_elapsed_ms.txt")
    assert rank_errors(merged(values, 4), values).max() < 0.005
