"""The first seeds of each fuzz target, on the ordinary build. `python -m fuzz` adds sanitizers and time."""

from collections import Counter

import pytest

from fuzz import decoders, operations, threads


def test_damaged_digests_are_refused_or_sound():
    outcomes = sum(map(decoders.case, range(200)), Counter())
    # Damage that is always refused, by the checksum say, would prove nothing about the parsers.
    for outcome in ("native loaded", "native refused", "foreign loaded", "foreign refused"):
        assert outcomes[outcome] > 50


@pytest.mark.parametrize(("target", "seeds"), [(operations, 40), (threads, 5)], ids=["operations", "threads"])
def test_random_calls_keep_the_invariants(target, seeds):
    for seed in range(seeds):
        target.case(seed)
