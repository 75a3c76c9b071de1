"""Segments in memory: many small frames put together as a few long columns."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from app.columns.arrays import Binary, Flags, Ints
from app.columns.ledger import Ledger, entries_for
from app.columns.packing import Damaged
from app.columns.rows import Rows, concatenate
from app.store.frames import FRESH, Frame, decode_frames
from app.store.store import Segment


@dataclass(frozen=True, slots=True)
class Recent:
    """Rows of one width and epoch from some segments."""

    width: int
    epoch: int
    rows: Rows
    segments: list[Segment]
    owners: Ints  # for each row, its place in `segments`
    given: Ledger | None  # an entry for each row, if the frames came with them

    def serves(self, width: int) -> bool:
        return self.width in (width, FRESH)

    def members(self) -> tuple[Ints, Ints]:
        """The distinct series, and each row's place among them."""
        low = self.rows.series.min()
        present = np.zeros(int(self.rows.series.max() - low) + 1, bool)
        present[self.rows.series - low] = True
        places = np.cumsum(present, dtype=np.int32) - np.int32(1)
        return (np.flatnonzero(present) + low).astype(np.int32), places[self.rows.series - low]

    def ledger(self) -> Ledger:
        """Only for rows that count towards all time."""
        if self.given:
            return self.given
        written = np.array([segment.time for segment in self.segments])
        born = np.array([segment.number for segment in self.segments], np.float64)
        series, places = self.members()
        return Ledger(series, entries_for(self.rows, places, len(series), written, born, self.owners))

    def where(self, wanted: Flags) -> "Recent":
        if wanted.all():
            return self
        rows, given = self.rows.where(wanted), self.given
        if given:
            left = set(rows.series.tolist())
            origins = {series: tokens for series, tokens in given.origins.items() if series in left}
            given = Ledger(rows.series, given.entries[wanted], origins)
        return replace(self, rows=rows, owners=self.owners[wanted], given=given)


def joined(pieces: list[Recent]) -> Recent:
    """Pieces of one width and epoch, none of which has a given ledger."""
    offsets = np.cumsum([0, *(len(piece.segments) for piece in pieces[:-1])]).tolist()
    return replace(
        pieces[0],
        rows=concatenate([piece.rows for piece in pieces]),
        segments=[segment for piece in pieces for segment in piece.segments],
        owners=np.concatenate([piece.owners + offset for piece, offset in zip(pieces, offsets, strict=True)]),
    )


def load(
    fetched: Iterable[tuple[Segment, bytes]], number: Callable[[list[Binary]], list[Ints]]
) -> tuple[list[Recent], dict[Segment, str]]:
    """The rows of some segments, and why any could not be read. `number` numbers the keys of each frame."""
    frames: list[tuple[Segment, Frame]] = []
    damaged = {}
    for segment, data in fetched:
        try:
            frames += [(segment, frame) for frame in decode_frames(data)]
        except Damaged as error:
            damaged[segment] = str(error)
    loaded: list[Recent] = []
    alike: dict[tuple[int, int], list[Recent]] = defaultdict(list)
    for (segment, frame), numbers in zip(frames, number([frame.keys for _, frame in frames]), strict=True):
        rows = replace(frame.rows, series=numbers[frame.rows.series])
        given = frame.ledger and frame.ledger.renumbered(numbers)
        recent = Recent(frame.width, segment.epoch, rows, [segment], np.zeros(len(rows), np.int32), given)
        (loaded if given else alike[frame.width, segment.epoch]).append(recent)
    return loaded + [joined(pieces) for pieces in alike.values()], damaged
