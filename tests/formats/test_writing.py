import json
import struct

import numpy as np
import pytest

from tdigest import ClusteringDigest, TDigest, formats
from tests.formats.helpers import (
    COUNTING,
    FLOAT32,
    FOREIGN,
    QS,
    digest_of,
    parse_java,
    rank_errors,
    round_trip,
)

every_format = pytest.mark.parametrize("name", formats.NAMES)


def test_names_and_media_types():
    assert {name: formats.media_type(name) for name in formats.NAMES} == {
        **dict.fromkeys(["native", "java", "java-small", "java-avl"], "application/octet-stream"),
        **dict.fromkeys(["java-avl-small", "datasketches"], "application/octet-stream"),
        "postgres": "text/plain",
        "json": "application/json",
    }
    with pytest.raises(ValueError, match=r"one of native, java, .*got 'Java'"):
        formats.dumps(TDigest(), "Java")
    with pytest.raises(ValueError, match="expected a TDigest, got list"):
        formats.dumps([1], "java")


@every_format
def test_round_trip_keeps_totals_and_accuracy(name, latencies):
    values, digest = latencies
    before = digest.to_bytes()
    back = round_trip(digest, name)
    assert (back.count, back.min, back.max, back.compression) == (len(values), values[0], values[-1], 200)
    assert back.mean == pytest.approx(values.mean(), rel=1e-7)
    assert (rank_errors(values, back.quantile(QS)) < 0.01 * np.sqrt(QS * (1 - QS))).all()
    assert digest.to_bytes() == before


@every_format
@pytest.mark.parametrize("values", [[123], [5, 5], [1, 2], [-3, 0, 0, 0, 7], [0.25] * 7, range(200)])
def test_few_values_stay_exact(name, values):
    qs = np.linspace(0, 1, 38)
    back = round_trip(digest_of(values), name)
    assert back.quantile(qs).tolist() == np.quantile(values, qs, method="inverted_cdf").tolist()


@every_format
def test_repeated_values_stay_exact(name):
    back = round_trip(digest_of([1000, 3000, 9000], [2_600_000, 1_100_000, 200_000]), name)
    assert back.quantile([0.66, 0.67, 0.9, 0.948, 0.95]).tolist() == [1000, 3000, 3000, 3000, 9000]


@every_format
def test_a_count_of_five_billion_is_exact(name):
    back = round_trip(digest_of([1, 50, 100], [2, 5_000_000_003, 2]), name)
    assert back.count == 5_000_000_007
    assert [part.tolist() for part in back.centroids()] == [[1, 50, 100], [2, 5_000_000_003, 2]]


@every_format
def test_empty(name):
    if name == "postgres":
        with pytest.raises(ValueError, match="no empty digest"):
            formats.dumps(TDigest(), name)
    else:
        back = round_trip(TDigest(50), name)
        assert (back.count, back.compression) == (0, 50)


@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("kind", [TDigest, ClusteringDigest])
@pytest.mark.parametrize("scale", ["k0", "k1", "k3", "k2-unnormalized"])
def test_every_scale_and_variant_exports(name, kind, scale):
    values = np.random.default_rng(2).normal(size=20_000)
    digest = kind(50, scale)
    digest.update(values)
    back = round_trip(digest, name)
    assert (back.count, back.min, back.max) == (len(values), values.min(), values.max())
    assert back.mean == pytest.approx(values.mean(), abs=1e-6)
    assert rank_errors(np.sort(values), back.quantile(QS)).max() < 0.02


@pytest.mark.parametrize("scale", ["k0", "k1", "k2", "k3-unnormalized"])
@pytest.mark.parametrize("decimals", [0, 9])
def test_java_gets_unit_ends_and_no_more_centroids_than_its_array_holds(scale, decimals):
    values = np.random.default_rng(3).uniform(0, 19, 50_000).round(decimals)
    compression, means, weights = parse_java(
        formats.dumps(digest_of(values, compression=20, scale=scale), "java")
    )
    assert len(means) <= 2 * compression + 10
    assert (means[0], weights[0], means[-1], weights[-1]) == (values.min(), 1, values.max(), 1)
    assert (np.diff(means) >= 0).all()
    assert weights.sum() == len(values)
    assert means @ weights == pytest.approx(values.sum(), rel=1e-9)


def test_small_java_capacities_never_wrap():
    data = formats.dumps(digest_of(range(5000), compression=20_000), "java-small")
    capacity, buffer, length = struct.unpack_from(">hhh", data, 24)
    assert length == 5000 <= capacity <= buffer // 2
    with pytest.raises(ValueError, match="17000 centroids"):
        formats.dumps(digest_of(range(17_000), compression=20_000), "java-small")


@pytest.mark.parametrize("name", FOREIGN)
def test_fractional_weights_are_kept_or_refused(name):
    digest = digest_of([1, 2, 3], [0.5, 2.25, 3.5])
    if name in COUNTING:
        with pytest.raises(ValueError, match=rf"the {name} format .* fractional weight 0\.5; the java"):
            formats.dumps(digest, name)
    else:
        assert [part.tolist() for part in round_trip(digest, name).centroids()] == [
            [1, 2, 3],
            [0.5, 2.25, 3.5],
        ]


@pytest.mark.parametrize("name", COUNTING)
def test_weights_that_add_up_to_whole_numbers_pass(name):
    assert round_trip(digest_of([4] * 30, [0.1] * 30), name).count == 3


@pytest.mark.parametrize("name", ["java-small", "java-avl", "java-avl-small"])
def test_a_mixed_centroid_too_heavy_for_the_format_is_refused(name):
    digest = TDigest.from_centroids([1, 2, 3], [1, 2**31 + 1, 1])
    with pytest.raises(ValueError, match="weight of 2147483649"):
        formats.dumps(digest, name)


@pytest.mark.parametrize("name", FLOAT32)
@pytest.mark.parametrize(
    "values", [[1, 2, 1e39], [1e-60, 2e-60, 3e-60], [-1e308, 1e308], 1.7e9 + np.arange(50.0)], ids=str
)
def test_float32_is_refused_where_it_would_damage_the_values(name, values):
    digest = digest_of(values)
    if name == "java-avl-small" and values[0] == 1.7e9:  # differences suit these
        assert round_trip(digest, name).centroids()[0].tolist() == list(values)
        return
    with pytest.raises(ValueError, match="float32 would turn"):
        formats.dumps(digest, name)


def test_avl_differences_are_refused_where_an_outlier_swamps_the_rest():
    with pytest.raises(ValueError, match=r"float32 would turn 1\.0 into"):
        formats.dumps(digest_of([-1e30, 1, 2, 3]), "java-avl-small")


@pytest.mark.parametrize("name", [name for name in FOREIGN if name not in FLOAT32])
def test_float64_formats_keep_every_digit(name):
    values = [-1.7e308, -1e-300, 5e-324, 0.1, 1 / 3, 1.7e308]
    assert round_trip(digest_of(values), name).centroids()[0].tolist() == values


def test_a_huge_minimum_with_a_weight_just_over_one_stays_finite():
    digest = digest_of([-1e308, 0], [1 + 1e-9, 5])
    assert round_trip(digest, "java").centroids()[0].tolist() == [-1e308, 0]


def test_json_is_plain_and_keeps_scale_and_sum():
    digest = digest_of([7.5, 12, 12], compression=50, scale="k1")
    assert json.loads(formats.dumps(digest, "json")) == {
        **{"version": 1, "compression": 50, "scale": "k1", "count": 3, "sum": 31.5, "min": 7.5, "max": 12},
        **{"means": [7.5, 12], "weights": [1, 2], "exact": [0, 1]},
    }
    assert round_trip(digest, "json").scale == "k1"
