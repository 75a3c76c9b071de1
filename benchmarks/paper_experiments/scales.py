"""Error by scale function"""

from collections import defaultdict

import numpy as np

from .common import INTERPOLATIONS, digest_of, errors, panels, print_table, q_names, save, uniform_trials

TRIALS = 50
SCALES = ["k0", "k1", "k2", "k3"]
QS = np.array([1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999])


def run(trials, plot):
    measured, sizes = defaultdict(list), defaultdict(list)
    for values, ordered in uniform_trials(trials):
        for scale in SCALES:
            digest = digest_of(values, 100, scale)
            measured[scale].append(errors(digest, ordered, QS))
            sizes[scale].append(
                [len(digest.centroids()[0]), len(digest.to_bytes()), len(digest.to_bytes(compact=True))]
            )
    mean = {scale: np.mean(measured[scale], axis=0) for scale in SCALES}

    rows = [[scale, name, *mean[scale][i]] for i, name in enumerate(INTERPOLATIONS) for scale in SCALES]
    print_table("Mean absolute error in ppm, δ = 100", ["scale", "interpolation", *q_names(QS)], rows)
    rows = [[scale, *np.max(sizes[scale], axis=0)] for scale in SCALES]
    print_table("Largest size", ["scale", "centroids", "bytes", "compact bytes"], rows)

    figure, axes = panels(2, 2, 5.6, sharex=True, sharey="row")
    for column, name in enumerate(INTERPOLATIONS):
        for scale in SCALES:
            absolute = np.where(mean[scale][column] > 0, mean[scale][column], np.nan)
            axes[0, column].plot(QS, absolute, "o-", markersize=3, label=scale)
            axes[1, column].plot(QS, absolute / 1e4 / np.minimum(QS, 1 - QS), "o-", markersize=3)
        axes[0, column].set(title=f"{name} interpolation", xscale="logit", yscale="log")
        axes[1, column].set(xlabel="q", yscale="log")
        axes[1, column].set_xticks(QS[1::2], q_names(QS[1::2]))
        axes[1, column].set_xticks([], minor=True)
    axes[0, 0].set_ylabel("absolute error, ppm")
    axes[1, 0].set_ylabel("error, % of min(q, 1 - q)")
    axes[0, 0].legend(ncols=4, frameon=False, loc="lower center", columnspacing=1)
    save(figure, plot)
