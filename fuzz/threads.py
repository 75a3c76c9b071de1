"""Several threads on the same digests. No value may be lost, and every reader must see a sound digest."""

import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from fuzz.inputs import empty_digest, pick, some_values
from fuzz.invariants import QS, ascending, check
from tdigest import TDigest, formats

THREADS, STEPS = 4, 25


def work(seed, shared, sink):
    """Returns how many values it added to `shared`."""
    random, added = np.random.default_rng(seed), 0
    for _ in range(STEPS):
        action, values = random.integers(8), some_values(random, 20_000)
        if action < 2:
            shared.update(values, pick(random, [None, np.ones(len(values))]))
        elif action == 2:
            for value in values[:300].tolist():
                shared.add(value)
            values = values[:300]
        elif action == 3:
            part = empty_digest(random)
            part.update(values)
            shared.merge(part)
        elif action == 4:
            answers = shared.quantile(QS)
            assert ascending(answers) or np.isnan(answers).all(), "a reader saw quantiles fall"
        elif action == 5:
            check(pick(random, [shared.copy, lambda: TDigest.from_bytes(shared.to_bytes())])())
        elif action == 6:
            check(formats.loads(formats.dumps(shared, name := pick(random, ["java", "json"])), name))
        else:
            sink.merge(shared)
            check(TDigest.merge_all([sink, shared, sink]))
        added += len(values) if action < 4 else 0
    return added


def case(seed):
    random = np.random.default_rng(seed)
    shared, sink = empty_digest(random), empty_digest(random)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(THREADS) as pool:
            added = sum(pool.map(lambda thread: work([seed, thread], shared, sink), range(THREADS)))
    finally:
        sys.setswitchinterval(interval)
    assert shared.count == added, f"{added} values went in, and the count is {shared.count}"
    check(shared)
    check(sink)
    return Counter(calls=THREADS * STEPS)
