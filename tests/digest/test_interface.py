"""Arguments, errors, copies and threads."""

import array
import copy
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from tdigest import ClusteringDigest, TDigest
from tests.digest.helpers import QS, assert_sound, digest_of, rank_errors, stored

VALUES = np.random.default_rng(0).lognormal(size=20_000)


class Named(TDigest):
    pass


def test_an_empty_digest():
    for digest in (TDigest(), stored(TDigest()), TDigest.merge_all([]), TDigest.from_centroids([], [])):
        assert (digest.count, digest.sum, digest.compression, digest.scale) == (0, 0, 200, "k2")
        answers = [digest.mean, digest.min, digest.max, digest.quantile(0.5), digest.cdf(1)]
        assert np.isnan([*answers, digest.trimmed_mean(0, 1), *digest.quantile([0, 1])]).all()
        assert [len(column) for column in digest.centroids()] == [0, 0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: [3, 1.0, np.float32(2)],
        lambda: (Decimal(3), True, Fraction(2)),
        lambda: iter([3, 1, 2]),
        lambda: {3, 1, 2},
        lambda: range(1, 4),
        lambda: array.array("i", [3, 1, 2]),
        lambda: memoryview(np.array([3.0, 1, 2])),
        lambda: np.array([3, 0, 1, 0, 2.0])[::2],
        lambda: np.array([[3], [1], [2]], dtype=np.uint8),
        lambda: np.array([3, 1, 2], dtype=">f8"),
        lambda: np.array([3, 1, 2], dtype=object),
    ],
)
def test_update_takes_any_source_of_numbers(make):
    assert digest_of(make()).to_bytes() == digest_of([1.0, 2.0, 3.0]).to_bytes()


def test_update_leaves_its_input_alone():
    values = VALUES.copy()
    digest_of(values).quantile(0.5)
    assert np.array_equal(values, VALUES)


def test_a_number_gives_a_float_and_a_sequence_an_array():
    digest = digest_of([1, 2, 3, 4])
    assert {type(digest.quantile(q)) for q in (1, 0.5, np.float32(0.5), np.array(0.5))} == {float}
    assert digest.quantile((0.5, 1)).tolist() == [2, 4]
    assert digest.cdf(np.array([[-np.inf, 1], [2.5, np.inf]])).tolist() == [[0, 0.25], [0.5, 1]]
    assert digest.quantile([]).shape == (0,)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda d: TDigest(9), "compression must be a whole number from 10"),
        (lambda d: TDigest(math.nan), "compression"),
        (lambda d: TDigest(100.5), "compression"),
        (lambda d: TDigest(scale="k4"), "scale must be one of k0"),
        (lambda d: d.add("1"), "value must be a real number, got '1'"),
        (lambda d: d.add(10**400), "must fit in a float"),
        (lambda d: d.add(1, 1e301), "total weight"),
        (lambda d: d.update([1, 2], [1e300, 1e300]), "total weight"),
        (lambda d: d.update([1, None]), r"values\[1\] must be a real number"),
        (lambda d: d.update("123"), "values must be numbers"),
        (lambda d: d.update(5), "iterable"),
        (lambda d: d.update(np.array([1j])), "complex"),
        (lambda d: d.update(np.ma.array([1, 2], mask=[0, 1])), "masked"),
        (lambda d: d.update([1, 2], [1]), "2 values but 1 weights"),
        (lambda d: d.quantile(99), "pass 0.99"),
        (lambda d: d.quantile([0.5, math.nan]), "between 0 and 1"),
        (lambda d: d.quantile(0.5, interpolation="cubic"), "'curve' or 'linear'"),
        (lambda d: d.cdf(math.nan), "nan"),
        (lambda d: d.cdf(1, ties="left"), "'right' or 'mid'"),
        (lambda d: d.trimmed_mean(0.6, 0.6), "less than"),
        (lambda d: d.merge(None), "must be a TDigest"),
        (lambda d: TDigest.merge_all([d, 1]), "must be a TDigest"),
        (lambda d: TDigest.from_bytes("tD"), "must be bytes"),
        (lambda d: TDigest.from_centroids([2, 1], [1, 1]), "ascending"),
        (lambda d: TDigest.from_centroids([1, 2], [1, 0]), r"weights\[1\]"),
        (lambda d: TDigest.from_centroids([1, 2], [1, 1], min=1.5), "within min..max"),
        (lambda d: TDigest.from_centroids([1, 2], [1, 1], max=math.inf), "max must be finite"),
        (lambda d: TDigest.from_centroids([1, 2], [1, 1], sum=5), "sum 5.0 is impossible"),
    ],
)
def test_bad_arguments_are_named(call, message):
    digest = digest_of([1, 2, 3])
    with pytest.raises(ValueError, match=message):
        call(digest)
    assert digest.to_bytes() == digest_of([1, 2, 3]).to_bytes()


def test_an_iterable_that_fails_adds_nothing():
    digest = TDigest()
    with pytest.raises(ZeroDivisionError):
        digest.update(1 / x for x in range(-5000, 1))
    assert digest.count == 0


def test_a_list_that_empties_itself_while_it_is_read():
    class Emptying:
        def __float__(self):
            values.clear()
            return 1.0

    values = [Emptying(), *VALUES.tolist()]
    assert digest_of(values).count == len(VALUES) + 1


def test_the_sum_is_compensated():
    values = np.tile([1e16, 1, -1e16, 1, 1], 1000)
    one_by_one = TDigest()
    for value in values:
        one_by_one.add(value)
    assert digest_of(values).sum == one_by_one.sum == stored(one_by_one).sum == 3000


def test_a_sum_that_overflows_leaves_the_mean():
    digest = stored(digest_of([1e308, 1e308, 1.6e308]))
    assert (digest.sum, digest.mean) == (math.inf, pytest.approx(1.2e308))


def test_merge_keeps_the_settings_and_leaves_the_argument():
    digest, coarse = TDigest(300, "k1"), digest_of(VALUES, compression=20)
    before = coarse.copy().to_bytes()
    digest.merge(coarse)
    assert (digest.compression, digest.scale, coarse.to_bytes()) == (300, "k1", before)


@pytest.mark.parametrize("size", [50, 20_000])
def test_merging_one_digest_is_the_identity(size):
    digest = digest_of(VALUES[:size], scale="k3", compression=80)
    assert TDigest.merge_all([digest]).to_bytes() == digest.to_bytes()


def test_foreign_centroids_are_kept_as_given():
    source = digest_of(VALUES)
    means, weights = source.centroids()
    digest = stored(TDigest.from_centroids(means, weights, min=source.min, max=source.max, sum=7e4))
    assert np.array_equal(digest.centroids(), (means, weights)) and digest.sum == 7e4
    assert rank_errors(digest, VALUES).max() < 0.002
    assert len(TDigest.from_centroids(means, weights, compression=20).centroids()[0]) <= 20


def test_foreign_centroids_are_mixed_unless_marked_exact():
    given = [1, 5, 9], [10, 10, 10]
    mixed = TDigest.from_centroids(*given, min=0, max=10)
    marked = TDigest.from_centroids(*given, min=0, max=10, exact=[False, True, False])
    assert mixed.quantile(0.4) < 5 == marked.quantile(0.4)


@pytest.mark.parametrize("kind", [TDigest, ClusteringDigest, Named])
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_copies_are_equal_and_independent(kind, clone):
    digest = digest_of(VALUES, kind=kind, compression=50, scale="k1")
    if kind is Named:
        digest.name = "latency"
    twin = clone(digest)
    assert type(twin) is kind and twin.to_bytes() == digest.to_bytes()
    assert kind is not Named or twin.name == "latency"
    twin.add(1)
    assert (digest.count, twin.count) == (len(VALUES), len(VALUES) + 1)


def test_memory_grows_on_demand():
    small = digest_of(VALUES[:100])
    assert TDigest().nbytes < 300 and small.nbytes < 1200
    small.quantile(0.5)
    assert small.nbytes < 2000 < digest_of(VALUES).nbytes < 64_000


def test_threads_may_share_a_digest():
    shared = TDigest()

    def work(seed):
        for part in np.split(np.random.default_rng(seed).permutation(VALUES), 20):
            shared.update(value for value in part[:500])
            shared.merge(digest_of(part[500:]))
            assert (np.diff(shared.quantile(QS)) >= 0).all()
            assert stored(shared).count % 500 == 0

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert shared.count == 4 * len(VALUES)
    assert_sound(shared)
