"""Merges of 5, 20 and 100 digests"""

from collections import defaultdict

import numpy as np

from tdigest import TDigest

from .common import INTERPOLATIONS, digest_of, errors, panels, print_table, q_names, save, uniform_trials

TRIALS = 20
WAYS = [5, 20, 100]
PARTS = {"stratified": 200, "flat": 100}
QS = [0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999]


def merged(values, ways, compression):
    """Through bytes, as between machines, so that no part brings more centroids than its δ allows."""
    blobs = [digest_of(part, compression).to_bytes() for part in np.array_split(values, ways)]
    return TDigest.merge_serialized(blobs, compression=100)


def run(trials, plot):
    measured = defaultdict(list)
    for values, ordered in uniform_trials(trials):
        measured["direct", 1].append(errors(digest_of(values, 100), ordered, QS))
        for kind, compression in PARTS.items():
            for ways in WAYS:
                measured[kind, ways].append(errors(merged(values, ways, compression), ordered, QS))
    mean = {case: np.mean(trial_errors, axis=0) for case, trial_errors in measured.items()}
    # One figure for a trial: its error at each q, in units of the direct digest's mean error there.
    relative = {case: (np.array(measured[case]) / mean["direct", 1]).mean(axis=2) for case in measured}

    rows = [
        [name, kind, ways, *mean[kind, ways][i], f"{relative[kind, ways][:, i].mean():.2f}"]
        for i, name in enumerate(INTERPOLATIONS)
        for kind, ways in measured
    ]
    header = ["interpolation", "merge", "parts", *q_names(QS), "against direct"]
    print_table(
        "Mean absolute error in ppm; parts at δ = 200 (stratified) or 100 (flat), result at 100", header, rows
    )

    figure, axes = panels(1, 2, sharey=True)
    colours = {"direct": "lightgrey", "stratified": "skyblue", "flat": "orange"}
    for i, (panel, name) in enumerate(zip(axes, INTERPOLATIONS, strict=True)):
        for place, (kind, colour) in enumerate(colours.items()):
            panel.boxplot(
                [relative[kind, 1 if kind == "direct" else ways][:, i] for ways in WAYS],
                positions=4 * np.arange(len(WAYS)) + place,
                widths=0.8,
                patch_artist=True,
                boxprops={"facecolor": colour},
                medianprops={"color": "black"},
                flierprops={"markersize": 3},
                label=kind,
            )
        panel.set_xticks(4 * np.arange(len(WAYS)) + 1, [f"{ways} parts" for ways in WAYS])
        panel.set(title=f"{name} interpolation")
    axes[0].set(ylabel="error, times the direct digest's", ylim=(0, None))
    axes[0].legend(frameon=False, ncols=3, loc="lower center")
    save(figure, plot)
