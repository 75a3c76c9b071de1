"""Overlap of clusters

Our kernel cuts what arrives at the borders it already has, so a value belongs to no one cluster. To repeat
the paper's figure, this runs its Algorithm 1 as printed, following each cluster's range, beside our digest.
"""

import math

import numpy as np

from .common import digest_of, panels, print_table, save, uniform_trials

TRIALS = 5
BUFFER = 1000  # 10 δ
SHOWN = 22


def merge_pass(columns, delta, descending):
    """Algorithm 1 with k2, on rows of mean, weight, lowest and highest value."""
    order = np.argsort(columns[0], kind="stable")
    means, weights, lows, highs = columns[:, order[::-1] if descending else order]
    through = np.cumsum(weights)
    total = through[-1]
    growth = math.exp((4 * math.log(total / delta) + 24) / delta)  # of q / (1 - q), for one unit of k
    starts, end = [0], 1
    while end < len(means):
        starts.append(end)
        odds = growth * through[end - 1] / (total - through[end - 1])
        end = max(end + 1, through.searchsorted(total * odds / (1 + odds), "right"))
    sums, weights = np.add.reduceat([means * weights, weights], starts, axis=1)
    return np.array(
        [sums / weights, weights, np.minimum.reduceat(lows, starts), np.maximum.reduceat(highs, starts)]
    )


def as_printed(values, working, alternate):
    state = np.empty((4, 0))
    for number, block in enumerate(values.reshape(-1, BUFFER)):
        state = merge_pass(
            np.c_[state, [block, np.ones(BUFFER), block, block]], working, alternate and number % 2
        )
    return merge_pass(state, 100, False)


def ours(values, **options):
    digest = digest_of(values, 100, **options)
    return np.array([*digest.centroids(), *digest.ranges()])


CASES = {
    "Algorithm 1, δ = 100, one direction": lambda values: as_printed(values, 100, False),
    "Algorithm 1, δ = 316 then 100, alternating": lambda values: as_printed(values, 316, True),
    "ours, δ = 100, one direction, not stratified": lambda values: ours(
        values, alternate=False, stratify=False
    ),
    "ours, δ = 100": ours,
}


def reach(clusters):
    """For each cluster of several values, how many places to its right the last one is that it overlaps."""
    _, weights, lows, highs = clusters
    places = np.arange(len(lows))
    return ((lows < highs[:, None]) * (places - places[:, None])).max(axis=1)[weights > 1]


def displacement(clusters, ordered):
    """How far each mean is from the mean of the ranks that it stands for, as a share of their width.

    This is zero in a strongly ordered digest, and doesn't rely on the ranges that a digest claims.
    """
    means, weights, _, _ = clusters
    parts = np.split(ordered, np.rint(np.cumsum(weights)[:-1]).astype(int))
    return [
        abs(mean - part.mean()) / np.ptp(part)
        for mean, part in zip(means, parts, strict=True)
        if len(part) >= 10
    ]


def run(trials, plot):
    figure, axes = panels(len(CASES), 1, 4.8, sharex=True)
    rows = []
    for panel, (name, make) in zip(axes, CASES.items(), strict=True):
        results = [(make(values), ordered) for values, ordered in uniform_trials(trials)]
        reaches = np.concatenate([reach(clusters) for clusters, _ in results])
        shift = np.concatenate([displacement(*result) for result in results]).mean()
        rows.append(
            [
                name,
                f"{np.mean(reaches > 0):.0%}",
                f"{np.mean(reaches > 1):.0%}",
                reaches.max(),
                f"{shift:.3%}",
            ]
        )
        for index, (mean, _, low, high) in enumerate(results[0][0].T[:SHOWN]):
            row = index % 3
            panel.plot(
                [low, high], [row, row], color=f"C{row}", linewidth=6, alpha=0.5, solid_capstyle="butt"
            )
            panel.plot(mean, row, "|", color="black")
        panel.set(xscale="log", yticks=[], ylim=(-0.7, 2.7))
        panel.set_title(name, loc="left", fontsize=10)
    axes[-1].set_xlabel(f"range and mean of the first {SHOWN} clusters, on three rows in turn")
    header = ["construction", "overlap the next", "overlap beyond it", "Δ", "displacement of the means"]
    print_table("Clusters of several values", header, rows)
    save(figure, plot)
