"""Speed against the peers: CPU time, the best of interleaved repeats."""

import math
import time

import numpy as np

from benchmarks.digest.contenders import OURS, PEERS
from benchmarks.digest.datasets import SYNTHETIC
from benchmarks.digest.tables import figure, print_table

FIVE = [0.5, 0.9, 0.95, 0.99, 0.999]


def _update(contender, setting, values):
    """From an array, and for a peer also from a list; making the list is not timed."""
    forms = [values, values.tolist()] if contender.takes_lists and contender is not OURS else [values]
    return [lambda form=form: contender.quantiles(contender.build(setting, form), [0.5]) for form in forms]


def _update_small(contender, setting, values):
    rows = values[:200_000].reshape(-1, 100)
    batches = rows.tolist() if contender.takes_lists else list(rows)

    def run():
        digest, update = contender.new(setting), contender.update
        for batch in batches:
            update(digest, batch)
        contender.quantiles(digest, [0.5])

    return [run]


def _add(contender, setting, values):
    floats = values[:200_000].tolist()

    def run():
        digest = contender.new(setting)
        add = getattr(digest, contender.add)
        for value in floats:
            add(value)
        contender.quantiles(digest, [0.5])

    return [run]


def _parts(contender, setting, values):
    """1000 digests of 10,000 values, with nothing left in their buffers."""
    rng = np.random.default_rng(1)
    digests = [contender.build(setting, rng.choice(values, 10_000)) for _ in range(1000)]
    for digest in digests:
        contender.centroids(digest)
    return digests


def _merge(contender, setting, values):
    digests = _parts(contender, setting, values)
    return [lambda: contender.quantiles(contender.merge_all(digests, setting), [0.99])]


def _first_quantiles(contender, setting, values):
    """Ours keeps nothing from one query to the next, so every call costs what the first does."""
    digests = _parts(contender, setting, values)
    return [lambda: [contender.quantiles(digest, FIVE) for digest in digests]]


def _round_trip(contender, setting, values):
    if contender.dumps is None:
        return []
    digests = _parts(contender, setting, values)
    return [lambda: [contender.loads(contender.dumps(digest)) for digest in digests]]


def _construct(contender, setting, values):
    def run():
        for _ in range(10_000):
            contender.new(setting)

    return [run]


# What is timed, how to set it up, and the factor from seconds to the unit shown.
WORK = [
    ("`update`, 2M values (ns a value)", _update, 1e9 / 2e6),
    ("`update`, 100 values a call (ns a value)", _update_small, 1e9 / 2e5),
    ("`add` (ns a call)", _add, 1e9 / 2e5),
    ("merge 1000 digests, one quantile (ms)", _merge, 1e3),
    ("five quantiles of a fresh digest (µs)", _first_quantiles, 1e3),
    ("to bytes and back (µs)", _round_trip, 1e3),
    ("construct (µs)", _construct, 1e2),
]


def _seconds(run):
    start = time.process_time()
    run()
    return time.process_time() - start


def _rows(repeats):
    values = np.random.default_rng(0).lognormal(size=2_000_000)
    wanted = OURS.centroids(OURS.build(200, values[:1_000_000]))
    settings = {OURS: 200} | {peer: peer.with_centroids(wanted, values[:1_000_000])[1] for peer in PEERS}
    for title, prepare, factor in WORK:
        runs = [(who, run) for who, setting in settings.items() for run in prepare(who, setting, values)]
        best = dict.fromkeys(settings, math.inf)
        for _ in range(repeats):
            for who, run in runs:
                best[who] = min(best[who], _seconds(run) * factor)
        ratio = min(best[peer] for peer in PEERS) / best[OURS]
        yield [title, *("-" if cost == math.inf else cost for cost in best.values()), f"{figure(ratio)}×"]


def _against_sorting(repeats, size=2048 * 1024):
    """Sorting is what a plain merging digest can't do without, so it is the yardstick for a bulk update."""
    for name, generate in SYNTHETIC.items():
        values = generate(np.random.default_rng(0), size)
        update = sort = math.inf
        for _ in range(repeats):
            blocks = values.reshape(-1, 1024).copy()
            update = min(update, _seconds(_update(OURS, 200, values)[0]))
            sort = min(sort, _seconds(blocks.sort))
        yield [name, update / size * 1e9, sort / size * 1e9, f"{figure(update / sort)}×"]


def report(repeats):
    names = [contender.name for contender in (OURS, *PEERS)]
    print_table("Speed", ["work", *names, "fastest peer ÷ Ogive"], _rows(repeats))
    header = ["data", "`update`", "NumPy's sort", "`update` ÷ sort"]
    print_table("Bulk update against sorting blocks of 1024 (ns a value)", header, _against_sorting(repeats))
