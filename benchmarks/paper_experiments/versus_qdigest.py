"""Against a Q-digest of equal size"""

from collections import defaultdict

import numpy as np

from tdigest import TDigest

from .common import INTERPOLATIONS, digest_of, nearest_ranks, panels, print_table, q_names, save
from .qdigest import BITS, QDigest

TRIALS = 20
SIZE = 100_000
QS = np.array([1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999])
DATA = {
    "uniform": lambda random: random.random(SIZE),
    "lognormal": lambda random: random.lognormal(0, 2, SIZE),
}


def qdigest_of_at_least(integers, size):
    k = size // 30
    while (digest := QDigest(integers, k)).nbytes < size:
        k += 1 + k // 20
    return digest


def trial(values):
    """Rank errors in ppm and bytes, by method. Both digests see the same 32-bit integers."""
    integers = (values / values.max() * (2**BITS - 1)).astype(np.int64)
    stored = digest_of(integers, 200).to_bytes(compact=True)
    ours, theirs = TDigest.from_bytes(stored), qdigest_of_at_least(integers, len(stored))
    answers = {
        **{
            f"t-digest, {name}": (ours.quantile(QS, **how), len(stored))
            for name, how in INTERPOLATIONS.items()
        },
        "Q-digest": (theirs.quantile(QS), theirs.nbytes),
        "Q-digest, interpolated": (theirs.interpolated_quantile(QS), theirs.nbytes),
    }
    ordered, wanted = np.sort(integers), nearest_ranks(QS, SIZE)
    for method, (estimates, size) in answers.items():
        # An estimate that equals several values has all their ranks.
        highest = np.searchsorted(ordered, estimates, "right")
        lowest = np.minimum(np.searchsorted(ordered, estimates, "left") + 1, highest)
        yield method, [size, *(abs(np.clip(wanted, lowest, highest) - wanted) / SIZE * 1e6)]


def run(trials, plot):
    figure, axes = panels(1, 2, 3.6, sharey=True)
    rows = []
    for panel, (name, draw) in zip(axes, DATA.items(), strict=True):
        measured = defaultdict(list)
        for seed in range(trials):
            for method, figures in trial(draw(np.random.default_rng(seed))):
                measured[method].append(figures)
        for method, figures in measured.items():
            mean = np.mean(figures, axis=0)
            rows.append([name, method, *mean])
            panel.plot(QS, np.where(mean[1:] > 0, mean[1:], np.nan), "o-", markersize=3, label=method)
        panel.set(title=name, xlabel="q", xscale="logit", yscale="log")
        panel.set_xticks(QS[::2], q_names(QS[::2]))
        panel.set_xticks([], minor=True)
    print_table(
        "Mean absolute rank error in ppm, 100,000 values, δ = 200",
        ["data", "digest", "bytes", *q_names(QS)],
        rows,
    )
    axes[0].set_ylabel("rank error, ppm")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    save(figure, plot)
