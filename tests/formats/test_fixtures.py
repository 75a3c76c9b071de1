"""Files that the other implementations wrote."""

import json

import numpy as np
import pytest

from tdigest import formats
from tests.support.processes import ROOT

FOLDER = ROOT.parent / "shared" / "digest-formats"
EXPECTED = json.loads((FOLDER / "expected.json").read_text()) if FOLDER.is_dir() else {}
pytestmark = pytest.mark.skipif(not EXPECTED, reason="the folder of other libraries' digests is absent")


def format_of(path):
    if path.startswith("datasketches/"):
        return "datasketches"
    small = "-small" if "small" in path or "float" in path else ""
    return ("java-avl" if "avl" in path else "java") + small


def load(path, name=None):
    return formats.loads((FOLDER / path).read_bytes(), name or format_of(path))


@pytest.mark.parametrize("path", EXPECTED)
def test_fixture_has_its_expected_values(path):
    expected, digest = EXPECTED[path], load(path)
    assert digest.count == expected["total_weight"]
    assert digest.compression == expected["compression"]
    if not digest.count:
        assert np.isnan(digest.quantile(0.5))
        return
    if expected["min"] is None:
        assert [digest.min, digest.max] == [expected["first_centroid"][0], expected["last_centroid"][0]]
    else:
        assert [digest.min, digest.max] == [expected["min"], expected["max"]]
    assert digest.mean == pytest.approx(expected["mean"], rel=1e-9)
    if not expected["buffered"] and expected["centroids"] <= expected["compression"]:
        assert len(digest.centroids()[0]) == expected["centroids"]


@pytest.mark.parametrize("path", [path for path in EXPECTED if EXPECTED[path]["max"] not in (None, "-inf")])
def test_fixture_answers_like_its_data(path):
    digest = load(path)
    if "weighted" in path:
        assert digest.quantile([0.1, 0.6, 0.7, 0.9, 0.95]).tolist() == [1000, 1000, 3000, 3000, 9000]
        assert digest.cdf(1000) == 26 / 39
        return
    qs = np.array([0.01, 0.25, 0.5, 0.75, 0.99])
    true = digest.min + np.ceil(qs * digest.count) - 1  # the data are consecutive integers
    assert abs(digest.quantile(qs) - true).max() <= (0 if digest.count <= 10 else 1 + 0.005 * digest.count)


@pytest.mark.parametrize("name", ["java", "java-small", "datasketches"])
@pytest.mark.parametrize("form", ["double", "float"])
def test_reference_digests_meet_the_ranks_that_datasketches_asserts(name, form):
    digest = load(f"reference_java/tdigest_ref_k100_n10000_{form}.sk", name)
    ranks = digest.cdf([0, 2500, 5000, 7500, 10000], ties="mid")
    assert ranks == pytest.approx([0, 0.25, 0.5, 0.75, 1], abs=1e-4)


def test_old_avl_layout_meets_the_tolerances_of_go_tdigest():
    digest = load("legacy_avl/avl_small_pre32_uniform_n100000.bin")
    for q, tolerance in [(0.5, 0.02), (0.1, 0.01), (0.01, 0.005), (0.001, 0.001)]:
        assert digest.quantile([q, 1 - q]) == pytest.approx([q, 1 - q], abs=tolerance)


@pytest.mark.parametrize("file", ["flags0_sums.txt", "flags1_means.txt"])
def test_postgres_sums_and_means_are_the_same_digest(file):
    means, weights = load(f"postgres/{file}", "postgres").centroids()
    assert means.tolist() == [1000, 2000, 3500, 6500, 12000, 17000, 19000, 20000]
    assert weights.tolist() == [1, 1, 2, 4, 7, 3, 1, 1]


def is_kept_whole(path):
    if path.startswith("datasketches/"):
        return "double_n" in path and EXPECTED[path]["centroids"] <= 100
    return "weighted" not in path and EXPECTED[path]["centroids"] <= 100


@pytest.mark.parametrize("path", [path for path in EXPECTED if is_kept_whole(path)])
def test_we_write_the_same_bytes_as_the_original(path):
    original = bytearray((FOLDER / path).read_bytes())
    if path.startswith("datasketches/"):
        original[5] &= 3  # the direction of its next merge is not ours to keep
    assert formats.dumps(load(path), format_of(path)) == original


@pytest.mark.parametrize("path", [path for path in EXPECTED if "_n1." in path or "verbose_n10" in path])
def test_the_wrong_java_class_is_refused(path):
    with pytest.raises(ValueError, match="not a valid java"):
        load(path, "java" if "avl" in path else "java-avl")
