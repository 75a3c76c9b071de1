"""The data that digests are compared on, and how answers are scored."""

import numpy as np

QS = [1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999]


def two_modes(rng, size):
    return np.where(rng.random(size) < 0.9, rng.normal(10, 1, size), rng.normal(200, 20, size))


def hard(rng, size):
    """Values of every magnitude, after Cormode et al. (arXiv 2102.09299)."""
    return rng.choice([-1.0, 1.0], size) * 10 ** ((2 * rng.random(size) ** 2 - 1) * 302)


SYNTHETIC = {
    "lognormal": lambda rng, size: rng.lognormal(size=size),
    "Pareto(1.1)": lambda rng, size: 1 + rng.pareto(1.1, size),
    "exponential": lambda rng, size: rng.exponential(size=size),
    "uniform": lambda rng, size: rng.random(size),
    "ascending": lambda rng, size: np.sort(rng.random(size)),
    "descending": lambda rng, size: np.sort(rng.random(size))[::-1].copy(),
    "two modes": two_modes,
    "whole ms": lambda rng, size: np.round(rng.lognormal(4, 1, size)),
}


def real_files(folder):
    """The public data sets that are in `folder`, by name."""
    if (path := folder / "jmeter_elapsed_ms.txt").exists():
        yield "JMeter", np.loadtxt(path)
    if (path := folder / "ycsb_interval_value_count.csv").exists():
        rows = np.loadtxt(path, delimiter=",", skiprows=1)
        yield "YCSB", np.repeat(rows[:, 1], rows[:, 2].astype(int))
    if (path := folder / "ec2_disk_write_bytes_1ef3de.csv").exists():
        yield "EC2 disk", np.loadtxt(path, delimiter=",", skiprows=1, usecols=1)


def rank_errors(ordered, answers, qs=QS):
    """How many ranks lie between q * n and the ranks that each answer has in the sorted data."""
    wanted = np.asarray(qs) * len(ordered)
    below, through = (np.searchsorted(ordered, answers, side) for side in ("left", "right"))
    return np.maximum(0, np.maximum(below - wanted, wanted - through))


def score(errors):
    """The geometric mean over q of the mean error over runs, floored at one rank."""
    return float(np.exp(np.log(np.maximum(np.mean(errors, axis=0), 1)).mean()))
