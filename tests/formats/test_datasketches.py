"""Against the real DataSketches library, which also reads both MergingDigest forms."""

import numpy as np
import pytest

from tdigest import TDigest, formats
from tests.formats.helpers import QS, digest_of, rank_errors

datasketches = pytest.importorskip("datasketches")
readable = pytest.mark.parametrize("name", ["datasketches", "java", "java-small"])


def theirs(digest, name="datasketches"):
    return datasketches.tdigest_double.deserialize(formats.dumps(digest, name))


@readable
def test_it_reads_our_digest(name, latencies):
    values, digest = latencies
    sketch = theirs(digest, name)
    assert (sketch.get_total_weight(), sketch.k) == (len(values), 200)
    assert (sketch.get_min_value(), sketch.get_max_value()) == (values[0], values[-1])
    ranks = np.array([sketch.get_rank(value) for value in np.quantile(values, QS)])
    assert (abs(ranks - QS) < 0.01 * np.sqrt(QS * (1 - QS))).all()


@readable
def test_it_returns_our_repeated_values_exactly(name):
    sketch = theirs(digest_of([1000, 3000, 9000], [2600, 1100, 200]), name)
    assert [sketch.get_quantile(q) for q in (0.6, 0.7, 0.9, 0.96)] == pytest.approx([1000, 3000, 3000, 9000])


def test_it_reads_our_empty_and_single_digests():
    assert theirs(TDigest()).is_empty()
    single = theirs(digest_of([12.5]))
    assert (single.get_total_weight(), single.get_quantile(0.5)) == (1, 12.5)


def test_it_goes_on_from_our_digest_and_hands_it_back(latencies):
    values, digest = latencies
    sketch = theirs(digest)
    sketch.update(values[::-1] * 2)
    sketch.merge(theirs(digest))
    everything = np.sort(np.r_[values, values, values * 2])
    back = formats.loads(sketch.serialize(), "datasketches")
    assert (back.count, back.min, back.max) == (len(everything), everything[0], everything[-1])
    assert rank_errors(everything, back.quantile(QS)).max() < 0.005


@pytest.mark.parametrize(("kind", "dtype"), [("tdigest_double", np.float64), ("tdigest_float", np.float32)])
@pytest.mark.parametrize("size", [1, 2, 50, 100_000])
def test_we_read_its_digest(kind, dtype, size):
    values = np.random.default_rng(size).exponential(size=size).astype(dtype)
    sketch = getattr(datasketches, kind)(200)
    sketch.update(values)
    digest = formats.loads(sketch.serialize(), "datasketches")
    assert (digest.count, digest.min, digest.max) == (size, values.min(), values.max())
    assert rank_errors(np.sort(values), digest.quantile(QS)).max() <= 0.003 + 1 / size
