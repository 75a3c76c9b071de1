"""Columns of series keys: putting them in order, and taking them apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from app.columns.arrays import (
    Binary,
    Ints,
    Longs,
    binary,
    buffers_of,
    groups_of,
    join,
    numbered_texts,
    numbers_in,
    take,
)
from app.series.identity import SEPARATOR

# How many earlier columns each is compared with.
_COMPARED = 12


def key_order(keys: Binary) -> Longs:
    """The order of `identity.sortable`, which keeps the series of each name together."""
    offsets, data = buffers_of(keys)
    return bytewise_order(binary(offsets, np.frombuffer(data, np.uint8) + np.uint8(1)))


def bytewise_order(column: Binary) -> Longs:
    return numbers_in(pc.sort_indices(column), np.int64)


def united(columns: Sequence[Binary]) -> tuple[Binary, list[Ints]]:
    """The distinct keys of several columns in order, and for each column its keys' places among them."""
    if not columns:
        return join([]), []
    # A steady fleet sends the same column again and again, and comparing is far cheaper than hashing.
    different: list[Binary] = []
    which = []
    for column in columns:
        recent = range(len(different) - 1, max(len(different) - _COMPARED, 0) - 1, -1)
        which.append(next((n for n in recent if different[n].equals(column)), len(different)))
        if which[-1] == len(different):
            different.append(column)
    places, distinct = numbered_texts(join(different))
    order = key_order(distinct)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    split = np.split(ranks[places], np.cumsum([len(column) for column in different])[:-1])
    return take(distinct, order), [split[n] for n in which]


class Fields(NamedTuple):
    """Keys taken apart. Names, labels and values are given as places in `texts`."""

    texts: Binary
    names: Ints
    labels: dict[int, tuple[Ints, Ints]]  # for each label: the keys that have it, and their values


def fields_of(keys: Binary) -> Fields:
    parts = pc.split_pattern(keys, SEPARATOR)
    bounds = numbers_in(parts.offsets, np.int32)
    codes, texts = numbered_texts(parts.flatten())
    owners = np.repeat(np.arange(len(keys), dtype=np.int32), np.diff(bounds))
    # A key is its name, and then labels and values in turn.
    at = np.flatnonzero((np.arange(len(codes)) - bounds[owners]) % 2 == 1)
    order, starts = groups_of(codes[at].astype(np.int64))
    labels = {}
    for start, stop in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True):
        chosen = at[order[start:stop]]
        labels[int(codes[chosen[0]])] = (owners[chosen], codes[chosen + 1])
    return Fields(texts, codes[bounds[:-1]], labels)
