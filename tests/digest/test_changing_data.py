"""A stored digest stays accurate when the data changes under it."""

import numpy as np
import pytest

from benchmarks.digest.changing_data import CASES, QUANTILES, TIE, batches, worst_rank_error
from benchmarks.digest.routes import ROUTES, one_by_one
from tdigest import TDigest
from tests.digest.helpers import assert_size_bound, assert_sound, digest_of, merged, rank_errors, stored


@pytest.mark.parametrize("route", ["1 to 100", "201 to 600", "many, exact", "many, mixed", "tiers", "direct"])
@pytest.mark.parametrize("case", CASES)
def test_no_quantile_is_off_by_half_a_percent(case, route):
    rng = np.random.default_rng(0)
    stream = CASES[case](rng, 50_000)
    digest = ROUTES[route](stream, rng)
    assert worst_rank_error(stream.values, digest.quantile(QUANTILES)) < 0.005
    assert_sound(digest)
    assert_size_bound(digest)


def test_a_narrow_mode_that_arrives_one_value_at_a_time():
    rng = np.random.default_rng(0)
    stream = CASES["a narrow mode appears"](rng, 20_000)
    assert worst_rank_error(stream.values, ROUTES["1"](stream, rng).quantile(QUANTILES)) < 0.005


@pytest.mark.parametrize("weight", [1, 10, 1 / 0.3])
def test_a_narrow_mode_that_arrives_late_without_any_merge(weight):
    stream = CASES["the same, in 10% of the values"](np.random.default_rng(0), 500_000)
    digest = TDigest()
    for part in np.split(stream.values, 2000):
        digest.update(part, None if weight == 1 else np.full(len(part), weight))
    assert worst_rank_error(stream.values, digest.quantile(QUANTILES)) < 0.005


@pytest.mark.parametrize("weight", [10, 1 / 0.3])
def test_probes_are_told_from_ties_when_samples_are_weighted(weight):
    stream = CASES["a wider mode appears"](np.random.default_rng(1), 40_000)
    digest = digest_of(stream.before, np.full(len(stream.before), weight))
    for part in np.array_split(stream.after, len(stream.after) // 15):
        digest = stored(digest)
        digest.update(part, np.full(len(part), weight))
    assert worst_rank_error(stream.values, digest.quantile(QUANTILES)) < 0.003


@pytest.mark.parametrize("seed", range(3))
def test_a_tie_that_arrives_one_value_at_a_time_is_returned_exactly(seed):
    rng = np.random.default_rng(seed)
    stream = CASES["a tie in 1.5% of the values"](rng, 10_000)
    digest = one_by_one(stream.before, batches(stream.after, rng, 1, 1))
    start, end = (stream.values < TIE).mean(), (stream.values <= TIE).mean()
    assert (digest.quantile(np.linspace(start, end, 11)[3:-3]) == TIE).all()


def test_only_small_additions_leave_probes_behind():
    values = np.random.default_rng(0).lognormal(size=200_000)
    topped_up = one_by_one(values[:180_000], np.split(values[180_000:], 200))
    assert 125 < len(topped_up.centroids()[0]) < 160
    assert len(merged(values, 20).centroids()[0]) < 130
    topped_up.merge(digest_of(values))
    assert len(topped_up.centroids()[0]) < 130


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("compact", [False, True])
def test_values_of_every_magnitude(sign, compact):
    values = sign * 10 ** np.random.default_rng(0).uniform(-200, 200, 100_000)
    digest = stored(digest_of(values), compact=compact)
    assert rank_errors(digest, values).max() < 0.002
    lower, upper = np.quantile(values, [0.299, 0.501])
    assert lower <= digest.trimmed_mean(0.3, 0.5) <= upper
    assert_sound(digest)


@pytest.mark.parametrize("route", ["201 to 600", "many, mixed", "tiers"])
def test_the_hard_input_in_compressed_parts(route):
    """The worst of many seeds, since a cut that piles values at one end of their range is rare."""
    errors = []
    for seed in range(100, 125):
        rng = np.random.default_rng(seed)
        stream = CASES["the hard input"](rng, 100_000)
        errors.append(worst_rank_error(stream.values, ROUTES[route](stream, rng).quantile(QUANTILES)))
    assert max(errors) < 0.005 and np.mean(errors) < 0.003
