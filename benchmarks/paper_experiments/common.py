"""Data, error measures, tables and plots for the experiments."""

import io

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from tdigest import TDigest

SIZE = 1_000_000
INTERPOLATIONS = {"linear": {"interpolation": "linear"}, "default": {}}


def uniform_trials(trials):
    """Each trial's values, in random order and sorted."""
    for seed in range(trials):
        values = np.random.default_rng(seed).random(SIZE)
        yield values, np.sort(values)


def digest_of(values, compression, scale="k2", **options):
    digest = TDigest(compression, scale, **options)
    digest.update(values)
    return digest


def nearest_ranks(qs, size):
    return np.ceil(np.round(np.asarray(qs) * size, 6)).astype(int)


def errors(digest, ordered, qs):
    """|estimate - exact quantile| in ppm of the unit interval, to 0.001: a row for each interpolation."""
    exact = ordered[nearest_ranks(qs, len(ordered)) - 1]
    estimates = np.array([digest.quantile(qs, **how) for how in INTERPOLATIONS.values()])
    return (abs(estimates - exact) * 1e6).round(3)


def cell(value):
    if isinstance(value, str):
        return value
    if 0 < value < 0.05:
        return "<0.1"
    return f"{value:,.0f}" if abs(value) >= 10 or value == int(value) else f"{value:.1f}"


def print_table(caption, header, rows):
    print(f"{caption}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |")
    print()


def q_names(qs):
    return [np.format_float_positional(q) for q in qs]


def panels(rows, columns, height=3.2, **options):
    figure = Figure(figsize=(9, height), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, **options)
    for panel in np.ravel(axes):
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure, path):
    """With a palette, since the plots are kept in the repository."""
    figure.savefig(full := io.BytesIO(), format="png")
    Image.open(full).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
