"""One replica: its parts, wired together, and the work that runs in the background."""

import asyncio
import contextlib
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, Self

from app.errors import StartupError, Unavailable
from app.formats.batch import Batch
from app.formats.json_samples import KeyCache
from app.ingest.cardinality import TooManySeries
from app.ingest.deletions import POLL_INTERVAL, Deletions
from app.ingest.durable import Committer, Idempotency
from app.ingest.head import Head
from app.ingest.snapshots import Snapshotter
from app.ingest.statsd import StatsdListener
from app.pacing import Pacer
from app.query.budget import Budget
from app.query.engine import Engine
from app.series.selector import EVERYTHING
from app.series.tiers import Layout
from app.settings import Settings
from app.store import index
from app.store.address import Address
from app.store.compaction import Compactor
from app.store.connection import StoreError
from app.store.store import Store
from app.telemetry import Telemetry, log

_SPARE_CACHED_KEYS = 5000
_RETRY_DELAY = 0.2
_LONGEST_COMPACTION_WAIT = 1.0
_LONGEST_EVICTION_WAIT = 60.0
# A scrape stores the head first, but it has a deadline of its own to meet.
_SCRAPE_FLUSH_WAIT = 3.0


class Service:
    """Usable between `open` and `close`."""

    def __init__(self, settings: Settings, address: Address, clock: Callable[[], float] = time.time) -> None:
        self.settings = settings
        self.limits = settings.limits
        self.clock = clock
        self.telemetry = Telemetry()
        self.store = Store(address, settings, self.telemetry, clock)
        self.compactor = Compactor(self.store)
        self.query_budget = Budget(settings)
        # Apart, so that busy dashboards can't cost a scrape its place.
        self.scrape_budget = Budget(settings)
        self.key_cache: KeyCache = {}
        self.units: dict[str, str] = {}  # by metric name, as its sender stated it
        self.worker: int | None = None
        self.lost_samples = False
        # Work that still has samples for the head. `close` waits for each before the last snapshot.
        self.before_close: list[Callable[[], Awaitable[None]]] = []
        self._tasks: set[asyncio.Task[Any]] = set()
        self._statsd: list[StatsdListener] = []

    async def open(self) -> Self:
        """Connect to the store. Raises StartupError."""
        await self.store.open()
        self.head = Head(self.store)
        self.deletions = Deletions(self.store, self.head)
        self.snapshotter = Snapshotter(self.store, self.head, self.deletions)
        self.committer = Committer(self.store, self.head)
        self.engine = Engine(self.store, self.head)
        try:
            await self.deletions.skip_history()
        except StoreError as error:
            raise StartupError(error.message) from None
        self.telemetry.last_snapshot = self.clock()
        return self

    def start(self, statsd: Sequence[socket.socket] = ()) -> None:
        """Begin the background work."""
        settings = self.settings
        self._spawn(self._every(settings.snapshot_interval, self.snapshotter.flush))
        self._spawn(self._every(POLL_INTERVAL, self._poll))
        self._spawn(
            self._every(min(settings.compaction_interval / 2, _LONGEST_COMPACTION_WAIT), self.compactor.run)
        )
        self._spawn(self._every(min(settings.idle_timeout / 4, _LONGEST_EVICTION_WAIT), self.evict_idle))
        self._spawn(self._recall_active())
        for bound in statsd:
            bound.setblocking(False)
            self._statsd.append(StatsdListener(bound, self.limits, self.clock, self.head.add, self.telemetry))
            self._statsd[-1].start()

    async def close(self) -> None:
        """Store what is left, for as long as the settings allow."""
        for listener in self._statsd:
            listener.close()
        deadline = asyncio.get_running_loop().time() + self.settings.shutdown_timeout
        try:
            async with asyncio.timeout_at(deadline):
                await asyncio.gather(*(finish() for finish in self.before_close))
        except TimeoutError:
            self.lost_samples = True  # each has logged what it lost
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        try:
            async with asyncio.timeout_at(deadline):
                while not await self.snapshotter.flush():
                    await asyncio.sleep(_RETRY_DELAY)
        except TimeoutError:
            self.lost_samples = True
            series = sum(len(self.head.pending(shard)) for shard in range(len(self.store.shards)))
            log.error("the store stayed away; the latest samples of %d series are lost", series)
        await self.store.connection.close()

    @property
    def layout(self) -> Layout:
        return self.store.meta.layout

    def new_batch(self) -> Batch:
        # Series that went idle, or were never admitted, must not stay in the cache for ever.
        if len(self.key_cache) > 2 * len(self.head.series) + _SPARE_CACHED_KEYS:
            self.key_cache.clear()
        return Batch(self.limits, self.clock())

    async def write(
        self, batch: Batch, durable: bool = False, idempotency: Idempotency | None = None
    ) -> bool:
        """Take a batch whole or not at all. True if it was a repeat of one that is already stored."""
        self.units.update(batch.units)
        try:
            return await self._write(batch, durable, idempotency)
        except TooManySeries as refusal:
            # The caps stop new series. One that went idle, or that another replica took, is not new.
            known: list[bytes] = []
            with contextlib.suppress(Unavailable):
                known = await index.known(self.store, refusal.keys) if self.telemetry.store_up else []
            if not known:
                raise
            self.head.adopt(known, batch.now)
        return await self._write(batch, durable, idempotency)

    async def _write(self, batch: Batch, durable: bool, idempotency: Idempotency | None) -> bool:
        if durable or idempotency:
            return await self.committer.commit(batch, idempotency)
        self.head.add(batch)
        return False

    async def flush_for_scrape(self) -> None:
        await asyncio.wait([self._spawn(self.snapshotter.flush())], timeout=_SCRAPE_FLUSH_WAIT)

    async def evict_idle(self) -> None:
        idle_before, pacer = self.clock() - self.settings.idle_timeout, Pacer()
        for series in list(self.head.series.values()):
            if series.last_write < idle_before:
                self.head.evict(series)
            if pacer.due():
                await pacer.pause()

    async def _recall_active(self) -> None:
        """Count the series that were active before this start, so that the caps outlast a restart."""
        now, epoch = self.clock(), self.head.deletion_epoch
        async for page in index.scan(self.store, EVERYTHING, now - self.settings.idle_timeout, {}):
            if self.head.deletion_epoch != epoch or len(self.head.series) >= self.settings.max_series:
                return
            self.head.adopt(page.values(), now)
            await asyncio.sleep(0)

    async def _poll(self) -> None:
        was_up, self.telemetry.store_up = self.telemetry.store_up, await self._store_answers()
        if self.telemetry.store_up and not was_up:
            log.info("the store is back")

    async def _store_answers(self) -> bool:
        try:
            await self.deletions.poll()
            await self.store.connection.check_writable(self.store.meta.keys.store)
        except StoreError:
            return False
        return True

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _every(self, interval: float, work: Callable[[], Awaitable[object]]) -> None:
        spent = 0.0
        # A library may swallow the cancellation that ends this task; the request to cancel remains.
        while not (task := asyncio.current_task()) or not task.cancelling():
            await asyncio.sleep(max(interval - spent, interval / 10))
            started = time.monotonic()
            try:
                await work()
            except StoreError:
                pass  # counted and logged where it arose
            except Exception:
                log.exception("background work failed, and will be tried again")
            spent = time.monotonic() - started
