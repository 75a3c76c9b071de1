"""Reading and merging the digests of groups of series.

A series is its stored buckets, plus its unfolded parts, plus the cells in this replica's head. One
script reads the first two together with the last of our snapshots that the store has. Cells are
picked up before that read and used only if they belong to a later snapshot, so whatever moves in
the meantime is counted exactly once.
"""

import itertools
from collections.abc import AsyncIterator, Sequence
from typing import Any

from app.ingest.head import Cell, Head
from app.pacing import Pacer
from app.query.budget import Ticket
from app.query.selection import Groups, Member, group_labels
from app.series.identity import describe
from app.series.plan import Plan
from app.store import records
from app.store.connection import StoreError
from app.store.records import NO_TOTALS, PART_HEADER_BYTES, Totals
from app.store.store import Store
from tdigest import TDigest

# Values per round trip, where a series' parts count as a few.
_READ_SIZE = 4096
_PARTS_ALLOWANCE = 4
# A wide group is merged in stages, which bounds both its memory and the length of each merge.
_BLOBS_HELD = 16384
_LARGEST_MERGE = 256
_SMALLEST_MERGE = 16


class Group:
    """The merged samples of some series, by the start of each step that has any."""

    __slots__ = ("blobs", "complete", "digests", "labels", "series", "totals")

    def __init__(self, labels: dict[str, str]) -> None:
        self.labels = labels
        self.blobs: dict[int, list[bytes]] = {}
        self.digests: dict[int, TDigest] = {}
        self.series: dict[int, int] = {}  # how many had samples
        self.totals: Totals = NO_TOTALS
        self.complete = True


class Reader:
    """One query's reading. With no head it is a scrape's: stored samples only, and all-time totals too."""

    def __init__(self, store: Store, head: Head | None, plan: Plan, failed: dict[int, StoreError]) -> None:
        self._store = store
        self._head = head
        self._plan = plan
        self._fields = [records.field_name(bucket) for bucket in plan.buckets]
        if head is None:
            self._fields.append(records.TOTALS)
        self._merge_size = min(max(_BLOBS_HELD // plan.step_count, _SMALLEST_MERGE), _LARGEST_MERGE)
        self._positions: dict[int, int | None] = {}
        self._careful = False
        self._pacer = Pacer()
        self.failed = failed
        self.damaged = 0

    @property
    def warnings(self) -> list[str]:
        """Why the answer is partial, if it is."""
        warnings = []
        if self.failed:
            reason = next(iter(self.failed.values())).reason
            warnings.append(
                f"{len(self.failed)} of the store's {len(self._store.shards)} shards can't be read: {reason}"
            )
        if self.damaged:
            warnings.append(
                f"damaged stored values were left out: {self.damaged}; the server's log names them"
            )
        return warnings

    async def read(self, groups: Groups, ticket: Ticket) -> AsyncIterator[Group]:
        done = 0
        while done < len(groups):
            try:
                async for group in self._read(groups[done:], ticket):
                    yield group
                    done += 1
            except ValueError:
                # A merge met damage. Finding where means checking values one by one, which is slower.
                if self._careful:
                    raise
                self._careful = True

    async def _read(self, groups: Groups, ticket: Ticket) -> AsyncIterator[Group]:
        members = [member for _, group_members in groups for member in group_members]
        size = max(_READ_SIZE // (len(self._fields) + _PARTS_ALLOWANCE), 1)
        compression, pacer = self._store.folder.wide_compression, self._pacer
        fetched: dict[bytes, tuple[Any, Any, Sequence[Cell]]] = {}
        position = 0
        for group_key, group_members in groups:
            group = Group(group_labels(group_key))
            for series_id, key in group_members:
                if not fetched:
                    await ticket.check_wanted()
                    fetched = await self._fetch(members[position : position + size])
                    position += size
                crowded = self._add(group, key, *fetched.pop(series_id))
                for step in crowded:
                    group.blobs[step] = [
                        TDigest.merge_serialized(group.blobs[step], 2 * compression).to_bytes()
                    ]
                    if pacer.due():
                        await pacer.pause()
                if pacer.due():
                    await pacer.pause()
            for step in sorted(group.blobs):
                group.digests[step] = TDigest.merge_serialized(group.blobs.pop(step), compression)
                if pacer.due():
                    await pacer.pause()
            yield group

    async def _fetch(self, members: Sequence[Member]) -> dict[bytes, tuple[Any, Any, Sequence[Cell]]]:
        """For each series: its field values and its parts (None if unknown), and its cells not yet stored."""
        head = self._head
        cells = {series_id: head.cells(key) if head else () for series_id, key in members}
        shards = {n: ids for n, ids in self._store.by_shard(cells).items() if n not in self.failed}
        fetched: dict[bytes, tuple[Any, Any, Sequence[Cell]]] = {}
        for (number, ids), reply in zip(
            shards.items(), await self._store.read(shards, self._fields), strict=True
        ):
            if isinstance(reply, StoreError):
                self.failed[number] = reply
                continue
            for series_id, values, parts in zip(ids, reply[1::2], reply[2::2], strict=True):
                if values is None or parts is None:
                    self._report(
                        self._store.shards[number].digests(series_id).decode(), "a key has the wrong type"
                    )
                local = cells.pop(series_id)
                fetched[series_id] = (values, parts, local and [c for c in local if c.sequence > reply[0]])
        return fetched | {series_id: (None, None, local) for series_id, local in cells.items()}

    def _add(self, group: Group, key: bytes, values: Any, parts: Any, cells: Sequence[Cell]) -> list[int]:
        """Add one series to its group. Returns the steps that now hold enough to merge."""
        damaged = self.damaged
        if values is None or parts is None:
            group.complete = False
            values, parts = values or [None] * (len(self._fields) + 1), parts or ()
        spares = values.pop()
        if self._head is None:
            self._add_totals(group, key, values.pop(), parts)
        if self._careful:
            self._drop_damaged(key, values, spares)
        # Digests beside the one that each bucket has, as (position of the bucket, digest).
        others = self._add_pending(key, values, parts, cells) if parts or cells else []
        if spares:
            others += enumerate(spares[: len(values)])
        if self.damaged != damaged:
            group.complete = False
        steps = self._plan.steps
        found: dict[int, list[bytes]] = {}
        if self._plan.step is None and not others:  # the usual case
            if blobs := [blob for blob in values if blob is not None]:
                found[steps[0]] = blobs
        else:
            for position, blob in itertools.chain(enumerate(values), others):
                if blob is not None:
                    found.setdefault(steps[position], []).append(blob)
        crowded = []
        for step, blobs in found.items():
            group.series[step] = group.series.get(step, 0) + 1
            if (held := group.blobs.setdefault(step, blobs)) is not blobs:
                held += blobs
            if len(held) >= self._merge_size:
                crowded.append(step)
        return crowded

    def _add_pending(
        self, key: bytes, values: list[bytes | None], parts: Sequence[bytes], cells: Sequence[Cell]
    ) -> list[tuple[int, bytes | None]]:
        """Fold parts and cells into `values`. A scrape's window slides anyway, so it gets them unfolded."""
        pending: dict[int, list[bytes]] = {}
        for part in parts:
            try:
                position = self._position(records.part_header(part)[0])
                if position is not None:
                    blob = part[PART_HEADER_BYTES:]
                    if self._careful:
                        TDigest.from_bytes(blob)
                    pending.setdefault(position, []).append(blob)
            except ValueError as error:
                self._report(describe(key), f"a part: {error}")
        for cell in sorted(cells, key=lambda cell: cell.sequence):
            if (position := self._position(cell.time)) is not None:
                pending.setdefault(position, []).append(cell.digest.to_bytes())
        if self._head is None:
            return [(position, blob) for position, blobs in pending.items() for blob in blobs]
        folder = self._store.folder
        for position, blobs in pending.items():
            values[position] = folder.fold(
                self._plan.buckets[position], values[position], folder.combine(blobs)
            )
        return []

    def _position(self, time: int) -> int | None:
        if time not in self._positions:
            self._positions[time] = self._plan.position(time)
        return self._positions[time]

    def _add_totals(self, group: Group, key: bytes, stored: bytes | None, parts: Sequence[bytes]) -> None:
        try:
            totals = records.decode_totals(stored)
            for part in parts:
                totals = records.add_totals(totals, *records.part_header(part)[1:])
        except ValueError as error:
            self._report(describe(key), str(error))
        else:
            group.totals = totals if group.totals is NO_TOTALS else records.add_totals(group.totals, *totals)

    def _drop_damaged(
        self, key: bytes, values: list[bytes | None], spares: list[bytes | None] | None
    ) -> None:
        for blobs, suffix in ((values, b""), (spares or [], records.SPARE)):
            for position, blob in enumerate(blobs):
                if blob is not None and (reason := records.damage(blob)):
                    self._report(
                        describe(key), f"field {(self._fields[position] + suffix).decode()}: {reason}"
                    )
                    blobs[position] = None

    def _report(self, series: str, what: str) -> None:
        self.damaged += 1
        self._store.telemetry.damage(f"{series}, {what}")
