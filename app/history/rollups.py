"""Choosing a block's rollups. Each divides series into classes, and has a merged digest for each class.

The first has a class for each name. Each later one divides names further, by one of their labels.
A query needs to know nothing of that: it may use any class whose series it treats all alike.
"""

import numpy as np

from app.columns.arrays import Binary, Ints, numbered
from app.columns.keys import fields_of

# A class's digest costs about as much to store and merge as several series' do, so smaller ones gain nothing.
_SERIES_PER_CLASS = 8
_SMALLEST_NAME = 2 * _SERIES_PER_CLASS
# More groups than this are beyond any chart.
_MOST_VALUES = 256
# Each rollup costs one more pass over a name's digests whenever a block is written.
_LABELS_PER_NAME = 6


def choose_rollups(keys: Binary) -> list[Ints]:
    """For each rollup, the class of each series, or -1.

    Classes are numbered in order of their first series.
    """
    if len(keys) < _SMALLEST_NAME:
        return []
    fields = fields_of(keys)
    names = numbered(fields.names)[0]
    sizes = np.bincount(names)
    large = sizes >= _SMALLEST_NAME
    if not large.any():
        return []

    # Of each label that some name can use: its series, and the value of each as a code that includes
    # the name.
    candidates = []
    for owners, values in fields.labels.values():
        having = np.zeros(len(sizes), bool)
        having[names[owners]] = True
        if not (having & large).any():
            continue
        codes = names.astype(np.int64) << 32
        codes[owners] += values + 1  # the series that lack the label are a class too
        series = np.flatnonzero((having & large)[names])
        counts = np.bincount(numbered(codes[series])[1] >> 32, minlength=len(sizes))
        usable = (counts > 1) & (counts <= np.minimum(sizes // _SERIES_PER_CLASS, _MOST_VALUES))
        if usable.any():
            series = series[usable[names[series]]]
            candidates.append((counts[usable].mean(), usable, series, codes[series]))

    rollups = [np.where(large[names], names.astype(np.int64), -1)]
    used = np.zeros(len(sizes), np.int64)
    for _, usable, series, codes in sorted(candidates, key=lambda candidate: candidate[0]):
        used += usable
        places = used[names[series]]
        for place in np.flatnonzero(np.bincount(places)[: _LABELS_PER_NAME + 1]).tolist():
            if place == len(rollups):
                rollups.append(np.full(len(keys), -1, np.int64))
            rollups[place][series[places == place]] = codes[places == place]

    classes = [np.full(len(keys), -1, np.int32) for _ in rollups]
    for target, codes in zip(classes, rollups, strict=True):
        target[codes >= 0] = numbered(codes[codes >= 0])[0]
    return classes
