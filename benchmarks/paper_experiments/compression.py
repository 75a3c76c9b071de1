"""Error against δ"""

import numpy as np

from .common import INTERPOLATIONS, digest_of, errors, panels, print_table, q_names, save, uniform_trials

TRIALS = 20
DELTAS = np.array([20, 50, 100, 200, 500, 1000, 2000])
QS = [1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5]


def slope(error, first, last):
    """The exponent of δ between two of the DELTAS."""
    before, after = (error[list(DELTAS).index(delta)] for delta in (first, last))
    return np.log(after / before) / np.log(last / first) if before and after else ""


def run(trials, plot):
    measured = [
        [errors(digest_of(values, int(delta)), ordered, QS) for delta in DELTAS]
        for values, ordered in uniform_trials(trials)
    ]
    mean = np.mean(measured, axis=0).transpose(1, 2, 0)  # interpolation, q, δ

    rows = [
        [name, q, *error, slope(error, 20, 100), slope(error, 200, 2000)]
        for name, table in zip(INTERPOLATIONS, mean, strict=True)
        for q, error in zip(q_names(QS), table, strict=True)
    ]
    header = ["interpolation", "q", *(f"δ = {delta}" for delta in DELTAS), "slope 20-100", "slope 200-2000"]
    print_table("Mean absolute error in ppm, k2", header, rows)

    figure, axes = panels(1, 2, 3.8, sharey=True)
    for panel, name, table in zip(axes, INTERPOLATIONS, mean, strict=True):
        for q, error in zip(q_names(QS), table, strict=True):
            if error.any():
                panel.loglog(DELTAS, np.where(error > 0, error, np.nan), "o-", markersize=3, label=f"q = {q}")
        top = 1.5 * mean[:, -1, 0].max()
        panel.loglog(DELTAS, top * (DELTAS / DELTAS[0]) ** -0.5, "--", color="grey", label="1 / √δ")
        panel.loglog(DELTAS, top * (DELTAS / DELTAS[0]) ** -2.0, ":", color="grey", label="1 / δ²")
        panel.set(title=f"{name} interpolation", xlabel="δ")
        panel.set_xticks(DELTAS, map(str, DELTAS))
    axes[0].set_ylabel("absolute error, ppm")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    save(figure, plot)
