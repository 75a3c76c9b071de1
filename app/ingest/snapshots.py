"""Moving the head to the store.

Each shard's snapshots go in order, each with a sequence number that the store remembers. After a
failure of any kind the same snapshot is sent again, and the store takes it at most once.
"""

import asyncio

from app.ingest.deletions import Deletions
from app.ingest.head import Head, Series, Snapshot
from app.pacing import Pacer
from app.store.connection import StoreError
from app.store.records import encode_part
from app.store.store import Fenced, SeriesParts, Store, Write


class Snapshotter:
    def __init__(self, store: Store, head: Head, deletions: Deletions) -> None:
        self._store = store
        self._head = head
        self._deletions = deletions
        self._turn = asyncio.Lock()

    async def flush(self) -> bool:
        """Store what has arrived so far. False if some of it has to wait for the next try."""
        head, store = self._head, self._store
        last, started = head.last_sequence, store.clock()
        failed: set[int] = set()
        async with self._turn:
            while shards := [
                number
                for number, queue in enumerate(head.queues)
                if queue and queue[0].sequence <= last and number not in failed
            ]:
                failed |= await self._store_oldest(shards)
        if not failed:
            store.telemetry.snapshots += 1
            store.telemetry.last_snapshot = max(started, store.telemetry.last_snapshot)
        return not failed

    async def _store_oldest(self, shards: list[int]) -> set[int]:
        """Store the oldest snapshot of each shard. Returns the shards that failed."""
        head, pacer = self._head, Pacer()
        # Read before encoding: a deletion in between then gets these writes fenced.
        epoch, now = head.deletion_epoch, self._store.clock()
        writes = {}
        for number in shards:
            writes[number] = [self._encode(head.queues[number][0], now)]
            if pacer.due():
                await pacer.pause()
        failed, fenced = set(), {}
        for number, outcome in (await self._store.write(writes, epoch)).items():
            if isinstance(outcome, StoreError):
                failed.add(number)
            elif isinstance(outcome, Fenced):
                fenced[number] = outcome.epoch
            else:
                # A repeat was listed by the try that got through, at a time we don't know.
                head.release(number, now if outcome[0] else 0)
        if fenced:
            try:
                await self._deletions.poll()
            except StoreError:
                return failed | fenced.keys()
            # The log can be behind a fence, after a failover.
            head.deletion_epoch = max(head.deletion_epoch, *fenced.values())
        return failed

    def _encode(self, snapshot: Snapshot, now: float) -> Write:
        snapshot.seal()
        parts: dict[Series, SeriesParts] = {}
        for cell in snapshot.cells:
            if not cell.deleted:
                series = cell.series
                if series not in parts:
                    latest = max(now, *(sealed.time for sealed in series.sealed))
                    parts[series] = SeriesParts(series.id, series.key, latest, [])
                parts[series].parts.append(encode_part(cell.time, cell.digest))
        return self._store.own_write(snapshot.sequence, list(parts.values()))
