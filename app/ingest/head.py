"""The head: samples that the store doesn't have yet, as a digest per series and time bucket."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from app.errors import LimitExceeded
from app.ingest.batch import Batch
from app.ingest.cardinality import Cardinality
from app.series.identity import series_id
from app.store.store import Store
from tdigest import TDigest

# Small snapshots keep each script short, however far behind the store is.
_CELLS_PER_SNAPSHOT = 128
_CELL_BYTES = 400
# At most this much per value, for a value and a weight in a buffer that has just doubled.
_VALUE_BYTES = 32
_RECOUNT_INTERVAL = 0.25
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

    __slots__ = ("deleted", "digest", "opened", "sequence", "series", "time")

    def __init__(self, series: Series, time: int, digest: TDigest, sequence: int, opened: float) -> None:
        self.series = series
        self.time = time
        self.digest = digest
        self.sequence = sequence
        self.opened = opened
        self.deleted = False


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


def _size(cells: list[Cell]) -> int:
    return sum(_CELL_BYTES + cell.digest.nbytes for cell in cells)


class Head:
    """Not thread-safe: every method runs on the event loop, and none of them waits."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._settings = store.settings
        self._cardinality = Cardinality(store.settings)
        self._sequence = 0
        self._counted = 0.0
        self._exact_bytes = 0
        self._listings_hold_from = 0.0
        self.series: dict[bytes, Series] = {}  # the active ones, by key
        self.unlisted: set[Series] = set()
        self.queues: list[deque[Snapshot]] = [deque() for _ in store.shards]
        self.bytes = 0  # exact after a recount, and an overestimate in between
        self.deletion_epoch = 0

    def add(self, batch: Batch) -> None:
        """Take the whole batch, or raise an OgiveError and take none of it."""
        if self.bytes > self._settings.max_head_bytes and self.is_full():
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
            digest = (series.open.get(time) or self._open(series, time, now)).digest
            if type(values) is float and weights is None:
                digest.add(values)
            else:
                feed(digest, values, weights)
        self.bytes += batch.accepted * _VALUE_BYTES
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
        cells = self.queues[shard].popleft().cells
        freed = _size(cells)
        self.bytes, self._exact_bytes = max(self.bytes - freed, 0), max(self._exact_bytes - freed, 0)
        for cell in cells:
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
        limit = self._settings.max_head_bytes
        if self.bytes > limit:
            # Counting is slow when there are many cells, so under pressure it is rationed.
            if abs(self._store.clock() - self._counted) > _RECOUNT_INTERVAL:
                self.recount()
            return self._exact_bytes > limit
        return False

    def recount(self) -> int:
        self._counted = self._store.clock()
        self.bytes = self._exact_bytes = sum(
            _size(snapshot.cells) for queue in self.queues for snapshot in queue
        )
        return self.bytes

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
