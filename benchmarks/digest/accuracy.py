"""Accuracy against the peers, after merging, and against DDSketch."""

import ddsketch
import numpy as np

from benchmarks.digest.contenders import OURS, PEERS
from benchmarks.digest.datasets import QS, SYNTHETIC, hard, rank_errors, real_files, score
from benchmarks.digest.tables import figure, print_table
from tdigest import ClusteringDigest, TDigest

SIZE = 1_000_000


def _samples(generate, seeds, size=SIZE):
    return (generate(np.random.default_rng(seed), size) for seed in range(seeds))


def _stored(values, kind=TDigest):
    """Our answers always come from a digest that has been through its stored form."""
    digest = kind()
    digest.update(values)
    return TDigest.from_bytes(digest.to_bytes())


def _contest(samples, qs=QS):
    """Each contender's errors by run and q, and our mean number of centroids and bytes."""
    errors = {contender: [] for contender in (OURS, *PEERS)}
    settings = dict.fromkeys(PEERS, 10)
    sizes = []
    for values in samples:
        ordered, ours = np.sort(values), _stored(values)
        sizes.append((OURS.centroids(ours), len(ours.to_bytes())))
        errors[OURS].append(rank_errors(ordered, ours.quantile(qs), qs))
        for peer in PEERS:
            digest, setting = peer.with_centroids(sizes[-1][0], values, settings[peer])
            settings[peer] = max(10, int(setting * 0.95))
            errors[peer].append(rank_errors(ordered, peer.quantiles(digest, qs), qs))
    return errors, np.mean(sizes, axis=0)


def _score_row(name, errors, sizes):
    ours, *peers = (score(runs) for runs in errors.values())
    return [name, *(f"{size:.0f}" for size in sizes), ours, *peers, f"{figure(min(peers) / ours)}×"]


def _merged_one_by_one(parts):
    stored = TDigest().to_bytes()
    for part in parts:
        stored = TDigest.merge_serialized([stored, _stored(part).to_bytes()]).to_bytes()
    return TDigest.from_bytes(stored)


WAYS = {
    "direct": _stored,
    "compact": lambda values: TDigest.from_bytes(_stored(values).to_bytes(compact=True)),
    "10 merged": lambda values: TDigest.merge_all(map(_stored, np.split(values, 10))),
    "1000 merged": lambda values: TDigest.merge_all(map(_stored, np.split(values, 1000))),
    "10,000 merges": lambda values: _merged_one_by_one(np.split(values, 10_000)),
    "clustering": lambda values: _stored(values, ClusteringDigest),
}


def drifting(rng, size):
    """A lognormal whose median rises and falls sevenfold, three times."""
    return rng.lognormal(np.sin(np.linspace(0, 6 * np.pi, size)), 0.5)


def _merging_rows(seeds):
    for name, generate in (SYNTHETIC | {"drifting": drifting}).items():
        errors = {way: [] for way in WAYS}
        for values in _samples(generate, seeds):
            ordered = np.sort(values)
            for way, build in WAYS.items():
                errors[way].append(rank_errors(ordered, build(values).quantile(QS)))
        yield [name, *map(score, errors.values())]


def _ddsketch_within(budget, values):
    """About the most accurate sketch that fits, at the 8 bytes a bin of its protobuf form."""
    accuracy = np.tanh(np.log(values.max() / values[values > 0].min()) / (budget // 8 - 1) / 2)
    sketch = ddsketch.DDSketch(float(accuracy))
    for value in values.tolist():
        sketch.add(value)
    return sketch


def _value_rows(seeds, qs):
    for name in ("lognormal", "Pareto(1.1)", "two modes", "whole ms"):
        ours, theirs = [], []
        for values in _samples(SYNTHETIC[name], seeds):
            truth, digest = np.quantile(values, qs, method="inverted_cdf"), _stored(values)
            sketch = _ddsketch_within(len(digest.to_bytes()), values)
            ours.append(abs(digest.quantile(qs) / truth - 1))
            theirs.append(abs(np.array([sketch.get_quantile_value(q) for q in qs]) / truth - 1))
        yield [f"{name}, Ogive", *np.mean(ours, axis=0) * 100]
        yield [f"{name}, DDSketch", *np.mean(theirs, axis=0) * 100]


def report(seeds, folder):
    names = [contender.name for contender in (OURS, *PEERS)]
    contests = {name: _contest(_samples(generate, seeds)) for name, generate in SYNTHETIC.items()}
    contests |= {name: _contest([values]) for name, values in (real_files(folder) if folder else ())}
    header = ["data", "centroids", "bytes", *names, "best peer ÷ Ogive"]
    print_table("Score", header, (_score_row(name, *result) for name, result in contests.items()))

    by_q = ([who.name, *np.mean(runs, axis=0)] for who, runs in contests["lognormal"][0].items())
    print_table("Mean error in ranks, lognormal", ["q", *map(str, QS)], by_q)
    print_table("Score after merging and storing", ["data", *WAYS], _merging_rows(seeds))

    qs = [0.5, 0.9, 0.99, 0.999, 0.9999]
    print_table("Mean value error in %, at equal bytes", ["q", *map(str, qs)], _value_rows(min(seeds, 3), qs))

    errors, _ = _contest(_samples(hard, min(seeds, 3), 2**20), np.linspace(0.001, 0.999, 999).tolist())
    worst = [np.max(runs) / 2**20 * 100 for runs in errors.values()]
    print_table("Hard input", ["", *names], [["worst rank error in %", *worst]])
