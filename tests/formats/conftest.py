import numpy as np
import pytest

from tdigest import TDigest


@pytest.fixture(scope="session")
def latencies():
    """Sorted lognormal values, and a digest that saw them in random order."""
    values = np.random.default_rng(1).lognormal(3, 1, 100_000)
    digest = TDigest()
    digest.update(values)
    return np.sort(values), digest
