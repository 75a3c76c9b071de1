"""The value of an expression at every step at once: series of numbers, or of distributions."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import TypeAlias

import numpy as np

from app.columns.arrays import Binary, blanks, join, take
from app.promql.arrays import Flags, Floats, Indexes, expand, range_sums
from app.promql.errors import EvaluationError
from app.series.identity import NAME

Labels: TypeAlias = dict[str, str]
_NO_DIGESTS = blanks(0)


class Kind(IntEnum):
    NUMBER = 0
    NATIVE = 1  # a distribution, shown as a native histogram
    CLASSIC = 2  # a distribution that stands for one series for each `le`, until numbers are needed


@dataclass(frozen=True, slots=True)
class Terms:
    """Distributions as sums of terms, so that adding and scaling them merges nothing.

    A term belongs to one series. At each step it is a run of digests, with its weight divided by a number.
    """

    digests: Binary  # in their stored form
    row: Indexes  # by term
    first: Indexes  # by term and step, as are the next two
    stop: Indexes
    divisor: Floats

    @staticmethod
    def none(steps: int) -> "Terms":
        runs = np.zeros((0, steps), np.int64)
        return Terms(_NO_DIGESTS, np.zeros(0, np.int64), runs, runs, np.ones((0, steps)))

    def total(self, values: Floats, rows: int) -> Floats:
        """Given some additive numbers for each digest, those numbers for each series and step."""
        terms = range_sums(values, self.first, self.stop) / self.divisor[:, :, None]
        if np.array_equal(self.row, np.arange(rows)):
            return terms
        totals = np.zeros((rows, *terms.shape[1:]))
        np.add.at(totals, self.row, terms)
        return totals

    def filled(self, rows: int) -> Flags:
        """For each series and step, whether any term has weight."""
        filled = np.zeros((rows, self.first.shape[1]), bool)
        np.logical_or.at(filled, self.row, (self.first < self.stop) & ~np.isinf(self.divisor))
        return filled

    def used(self) -> Binary:
        """The digests that some step holds."""
        size = len(self.digests) + 1
        opening = np.bincount(self.first.ravel(), minlength=size) - np.bincount(
            self.stop.ravel(), minlength=size
        )
        return take(self.digests, np.flatnonzero(np.cumsum(opening)))


@dataclass(frozen=True, slots=True)
class Vector:
    """A row for each series and a column for each step. Nothing here is changed in place."""

    labels: list[Labels]
    kinds: Indexes
    present: Flags
    values: Floats  # of the rows that are numbers, where they are present
    terms: Terms  # of the other rows; empty where they are not present

    @staticmethod
    def of_numbers(labels: list[Labels], values: Floats, present: Flags) -> "Vector":
        return Vector(labels, np.zeros(len(labels), np.int64), present, values, Terms.none(values.shape[1]))

    @staticmethod
    def joined(parts: Sequence["Vector"], steps: int) -> "Vector":
        """The rows of all the parts."""
        if len(parts) == 1:
            return parts[0]
        labels: list[Labels] = []
        # Parts that come from one read share its digests.
        columns = {id(part.terms.digests): part.terms.digests for part in parts if len(part.terms.row)}
        shifts = dict(zip(columns, itertools.accumulate(map(len, columns.values()), initial=0), strict=False))
        terms = [Terms.none(steps)]
        for part in parts:
            if len((own := part.terms).row):
                shift = shifts[id(own.digests)]
                terms.append(
                    Terms(
                        _NO_DIGESTS, own.row + len(labels), own.first + shift, own.stop + shift, own.divisor
                    )
                )
            labels += part.labels
        fields = zip(*((t.row, t.first, t.stop, t.divisor) for t in terms), strict=True)
        return Vector(
            labels,
            np.concatenate([np.zeros(0, np.int64), *(part.kinds for part in parts)]),
            np.concatenate([np.zeros((0, steps), bool), *(part.present for part in parts)]),
            np.concatenate([np.zeros((0, steps)), *(part.values for part in parts)]),
            Terms(join(list(columns.values())), *map(np.concatenate, fields)),
        )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def steps(self) -> int:
        return int(self.present.shape[1])

    def has(self, kind: Kind) -> bool:
        return bool((self.kinds == kind).any())

    def is_all(self, kind: Kind) -> bool:
        return bool((self.kinds == kind).all())

    def take(self, rows: Indexes) -> "Vector":
        """These rows in this order. A row may be taken several times."""
        terms = self.terms
        if len(terms.row):
            order = np.argsort(terms.row, kind="stable")
            owners = terms.row[order]
            row, places = expand(np.searchsorted(owners, rows), np.searchsorted(owners, rows, "right"))
            kept = order[places]
            terms = Terms(terms.digests, row, terms.first[kept], terms.stop[kept], terms.divisor[kept])
        labels = [self.labels[row] for row in rows.tolist()]
        return Vector(labels, self.kinds[rows], self.present[rows], self.values[rows], terms)

    def where(self, wanted: Flags) -> "Vector":
        """The rows for which `wanted` is true."""
        return self if wanted.all() else self.take(np.flatnonzero(wanted))

    def masked(self, wanted: Flags) -> "Vector":
        """Only the points for which `wanted` is true. Every row stays."""
        present, terms = self.present & wanted, self.terms
        if len(terms.row):
            kept = present[terms.row]
            stop, divisor = np.where(kept, terms.stop, terms.first), np.where(kept, terms.divisor, 1.0)
            terms = replace(terms, stop=stop, divisor=divisor)
        return replace(self, present=present, terms=terms)

    def pruned(self) -> "Vector":
        """Without the series that have no point."""
        return self.where(np.asarray(self.present.any(axis=1)))

    def divided(self, divisors: Floats) -> "Vector":
        """Each point divided by its divisor; of a distribution, the weights."""
        own = np.where(self.present, divisors, 1.0)[self.terms.row]
        terms = replace(self.terms, divisor=self.terms.divisor * own)
        return replace(self, values=self.values / divisors, terms=terms)

    def summed(self, group: Indexes, labels: list[Labels]) -> "Vector":
        """Rows added up by their group, which has the given labels. A group's rows are of one kind."""
        kinds = np.zeros(len(labels), np.int64)
        kinds[group] = self.kinds
        # Adding to minus zero changes nothing, not even a zero's sign.
        values = np.full((len(labels), self.steps), -0.0)
        np.add.at(values, group, np.where(self.present, self.values, -0.0))
        present = self.counted(group, len(labels)) > 0
        return Vector(labels, kinds, present, values, replace(self.terms, row=group[self.terms.row]))

    def counted(self, group: Indexes, groups: int) -> Floats:
        """How many rows of each group are present at each step."""
        counts = np.zeros((groups, self.steps))
        np.add.at(counts, group, self.present.astype(np.float64))
        return counts

    def labelled(self, labels: list[Labels]) -> "Vector":
        return replace(self, labels=labels)

    def unnamed(self) -> "Vector":
        if not any(NAME in labels for labels in self.labels):
            return self
        return self.labelled([without(labels, NAME) for labels in self.labels]).distinct()

    def distinct(self, complaint: str = "vector cannot contain metrics with the same labelset") -> "Vector":
        """Rows with the same labels become one, which is an error if both have a point at some step."""
        group, labels = group_rows(self.labels, self.kinds.tolist())
        if len(labels) == len(self):
            return self
        if (self.counted(group, len(labels)) > 1).any():
            raise EvaluationError(complaint)
        return self.summed(group, labels)


# A scalar is an array with a number for each step.
Value: TypeAlias = Vector | Floats | str


def without(labels: Labels, unwanted: str) -> Labels:
    return {label: value for label, value in labels.items() if label != unwanted}


def group_rows(labels: list[Labels], kinds: Iterable[int] | None = None) -> tuple[Indexes, list[Labels]]:
    """Each row's group, by equal labels and kind in order of appearance; and each group's labels."""
    numbers: dict[tuple[frozenset[tuple[str, str]], int], int] = {}
    group: list[int] = []
    distinct: list[Labels] = []
    for row_labels, kind in zip(labels, kinds or [0] * len(labels), strict=True):
        group.append(number := numbers.setdefault((frozenset(row_labels.items()), kind), len(numbers)))
        if number == len(distinct):
            distinct.append(row_labels)
    return np.array(group, dtype=np.int64), distinct
