"""The head: samples that the store doesn't have yet, as a digest per series and time bucket."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from app.errors import LimitExceeded
from app.formats.batch import Batch
from app.ingest.cardinality import Cardinality
from app.series.identity import series_id
from app.store.store import Store
from tdigest import TDigest

# Small snapshots keep each script short, however far behind the store is.
_CELLS_PER_SNAPSHOT = 128
_CELL_BYTES = 400
# Queries look this much further back in the store's index, and in return need only match
# against the few series here that the index doesn't list, or lists as older than that.
LISTING_SLACK = 60.0
# A deletion may still be removing series from the index for this long after we learn of it.
_PURGE_TIME = 10.0


class Series:
    __slots__ = ("id", "key", "last_write", "listed", "open", "sealed", "shard")

    def __init__(self, key: bytes, store: Store, now: float) -> None:
        self.key = key
        self.id = series_id(key)
        self.shard = store.shard_of(self.id)
        self.open: dict[int, Cell] = {}  # by time
        self.sealed: tuple[Cell, ...] = ()
        self.last_write = now
        self.listed = 0.0  # when we last saw the store take a part of it


class Cell:
    """The samples of one series and bucket that will be one part."""

    __slots__ = ("deleted", "digest", "opened", "sequence", "series", "size", "time")

    def __init__(self, series: Series, time: int, digest: TDigest, sequence: int, opened: float) -> None:
        self.series = series
        self.time = time
        self.digest = digest
        self.sequence = sequence
        self.opened = opened
        self.deleted = False
        self.size = 0  # of the digest after its last write, in bytes


class Snapshot:
    """Cells of one shard that are stored in one step. Once sealed, they never change."""

    __slots__ = ("cells", "sealed", "sequence")

    def __init__(self, sequence: int) -> None:
        self.sequence = sequence
        self.cells: list[Cell] = []
        self.sealed = False

    def seal(self) -> None:
        if self.sealed:
            return
        self.sealed = True
        for cell in self.cells:
            if not cell.deleted:
                del cell.series.open[cell.time]
                cell.series.sealed += (cell,)


def feed(digest: TDigest, values: Any, weights: Any) -> None:
    """Add the values of one row of a batch."""
    if isinstance(values, float | int):
        digest.add(values, 1.0 if weights is None else weights)
    elif isinstance(values, TDigest):
        digest.merge(values)
    else:
        digest.update(values, weights)


class Head:
    """Not thread-safe: every method runs on the event loop, and none of them waits."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._settings = store.settings
        self._cardinality = Cardinality(store.settings)
        self._sequence = 0
        self._listings_hold_from = 0.0
        self.series: dict[bytes, Series] = {}  # the active ones, by key
        self.unlisted: set[Series] = set()
        self.queues: list[deque[Snapshot]] = [deque() for _ in store.shards]
        self.bytes = 0  # kept up as cells grow: counting a large backlog would stall the loop
        self.deletion_epoch = 0

    def add(self, batch: Batch) -> None:
        """Take the whole batch, or raise an OgiveError and take none of it."""
        if self.is_full():
            raise LimitExceeded(
                "max_head_bytes",
                f"{self.bytes} bytes of samples are waiting for the store; try again shortly",
                status=503,
            )
        now, layout = batch.now, self._store.meta.layout
        times: dict[float | None, int] = {}
        last_timestamp: float | None = -1.0
        time = 0
        for series, (_, values, weights, timestamp) in zip(self.admit(batch), batch.rows, strict=True):
            if timestamp != last_timestamp:
                if timestamp not in times:
                    times[timestamp] = layout.head_time(now if timestamp is None else timestamp, now)
                time, last_timestamp = times[timestamp], timestamp
            cell = series.open.get(time) or self._open(series, time, now)
            digest = cell.digest
            if type(values) is float and weights is None:
                digest.add(values)
            else:
                feed(digest, values, weights)
            if (size := digest.nbytes) != cell.size:
                self.bytes += size - cell.size
                cell.size = size
        self._store.telemetry.samples_accepted += batch.accepted

    def admit(self, batch: Batch) -> list[Series]:
        """The series of each row. Raises TooManySeries, having admitted none."""
        active = self.series
        try:
            return [active[row[0]] for row in batch.rows]
        except KeyError:
            new = {row[0] for row in batch.rows if row[0] not in active}
        self._cardinality.check(new)
        self.adopt(new, batch.now)
        return [active[row[0]] for row in batch.rows]

    def adopt(self, keys: Iterable[bytes], now: float) -> None:
        """Count series as active, whatever the caps say."""
        for key in keys:
            if key not in self.series:
                self.series[key] = Series(key, self._store, now)
                self._cardinality.add(key)

    def _open(self, series: Series, time: int, now: float) -> Cell:
        queue = self.queues[series.shard]
        if not queue or queue[-1].sealed or len(queue[-1].cells) >= _CELLS_PER_SNAPSHOT:
            self._sequence += 1
            queue.append(Snapshot(self._sequence))
        digest = TDigest(self._store.folder.wide_compression)
        cell = series.open[time] = Cell(series, time, digest, queue[-1].sequence, now)
        queue[-1].cells.append(cell)
        series.last_write = now
        if series.listed < max(now - LISTING_SLACK, time - LISTING_SLACK, self._listings_hold_from):
            self.unlisted.add(series)
        self.bytes += _CELL_BYTES
        return cell

    @property
    def last_sequence(self) -> int:
        return self._sequence

    def release(self, shard: int, listed: float) -> None:
        """Forget the oldest snapshot of a shard: the store has it."""
        for cell in self.queues[shard].popleft().cells:
            self.bytes -= _CELL_BYTES + cell.size
            if not cell.deleted:
                series = cell.series
                series.sealed = ()
                series.listed = listed
                if not series.open or max(series.open) <= listed:
                    self.unlisted.discard(series)

    def cells(self, key: bytes) -> tuple[Cell, ...]:
        series = self.series.get(key)
        return (*series.sealed, *series.open.values()) if series else ()

    def pending(self, shard: int) -> set[Series]:
        return {cell.series for snapshot in self.queues[shard] for cell in snapshot.cells if not cell.deleted}

    def is_full(self) -> bool:
        return self.bytes > self._settings.max_head_bytes

    def delete(self, matches: Callable[[bytes], bool], before: float) -> None:
        """Drop the cells of matching series that were opened before a time."""
        self._listings_hold_from = self._store.clock() + _PURGE_TIME
        for series in [series for key, series in self.series.items() if matches(key)]:
            for cell in self.cells(series.key):
                cell.deleted = cell.opened < before
            series.open = {time: cell for time, cell in series.open.items() if not cell.deleted}
            series.sealed = tuple(cell for cell in series.sealed if not cell.deleted)
            self.unlisted.add(series)
            self.evict(series)

    def evict(self, series: Series) -> None:
        """Let a series leave memory, unless it has samples waiting."""
        if not (series.open or series.sealed) and self.series.get(series.key) is series:
            del self.series[series.key]
            self.unlisted.discard(series)
            self._cardinality.remove(series.key)
