"""Folding parts into the tiers' buckets and the all-time digest, and dropping what has aged out.

Any replica may do this at any time. Each series is read, worked on, and then swapped in one script
that first checks its version, so a compactor that was paused or killed changes nothing.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from app.pacing import Pacer
from app.series.plan import ALL_TIME
from app.series.tiers import Bucket, Layout
from app.store import records
from app.store.connection import Argument, Call, StoreError
from app.store.keys import ShardKeys
from app.store.records import PART_HEADER_BYTES, SPARE, Folder
from app.store.store import Store, token
from tdigest import TDigest

_SERIES_PER_ROUND = 128
_PARTS_PER_FOLD = 500
# A lease runs for this many compaction intervals. If it ends too soon, work is wasted but no harm done.
_LEASE = 2
# Listing a series' fields is the dear part of a trim, so each waits for this many buckets to expire.
_TRIM_SLACK = 10
_ENDING_BYTES = 16


@dataclass(slots=True)
class _Job:
    """One series, from what was read to what will be swapped in."""

    id: bytes
    last_write: float
    version: bytes
    trim: float
    totals: bytes | None
    parts: list[bytes]
    names: list[bytes] | None  # all its fields, when a trim is due
    damaged: list[bytes] = field(default_factory=list)
    headers: list[tuple[int, float, float, float]] = field(default_factory=list)
    blobs: list[bytes] = field(default_factory=list)
    targets: dict[Bucket, list[int]] = field(default_factory=dict)  # to positions in `blobs`


class Compactor:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._run = store.connection.run

    async def run(self) -> None:
        """Work until no series is due. A shard that fails is left for the next run."""
        numbers = list(range(len(self._store.shards)))
        while numbers:
            size = max(_SERIES_PER_ROUND // len(numbers), 8)
            now = self._store.clock()
            lease_end = now + _LEASE * self._store.settings.compaction_interval
            calls = [Call(self._store.shards[number].common, [now, lease_end, size]) for number in numbers]
            leased = dict(zip(numbers, await self._run("lease", calls), strict=True))
            leased = {number: ids for number, ids in leased.items() if isinstance(ids, list) and ids}
            if leased:
                await self._compact({self._store.shards[number]: ids for number, ids in leased.items()}, now)
            numbers = list(leased)

    async def _compact(self, leased: dict[ShardKeys, list[bytes]], now: float) -> None:
        calls = [
            Call([*shard.common, *shard.series(ids)], [now, _PARTS_PER_FOLD - 1, *ids])
            for shard, ids in leased.items()
        ]
        inspected = await self._run("inspect", calls)
        # Read after the parts, the tiers are at least as new as any that those parts were meant for.
        await self._store.meta.refresh()
        layout, pacer = self._store.meta.layout, Pacer()
        buckets_at: dict[int, list[Bucket]] = {}
        jobs: dict[ShardKeys, list[_Job]] = {}
        for (shard, ids), reply in zip(leased.items(), inspected, strict=True):
            for series_id, state in () if isinstance(reply, StoreError) else zip(ids, reply, strict=True):
                if job := self._job(shard, series_id, state):
                    self._sort_parts(shard, job, layout, now, buckets_at)
                    jobs.setdefault(shard, []).append(job)
                if pacer.due():
                    await pacer.pause()

        fetched = await self._run("fetch", [_fetch_call(shard, group) for shard, group in jobs.items()])
        swaps = []
        for (shard, group), reply in zip(jobs.items(), fetched, strict=True):
            if isinstance(reply, StoreError):
                continue
            keys = list(shard.common)
            # Parts that wait behind a full fold are due at once; those that just came can wait.
            backlog = any(len(job.blobs) == _PARTS_PER_FOLD for job in group)
            arguments: list[Argument] = [
                token(),
                now + (0 if backlog else self._store.settings.compaction_interval),
            ]
            for job, values in zip(group, reply, strict=True):
                if swap := await self._swap_arguments(shard, job, values, layout, now, pacer):
                    keys += shard.series([job.id])
                    arguments += swap
            swaps.append(Call(keys, arguments))
        for folded in await self._run("swap", swaps):
            self._store.telemetry.parts_folded += 0 if isinstance(folded, StoreError) else folded

    def _job(self, shard: ShardKeys, series_id: bytes, reply: list[Any]) -> _Job | None:
        last_write, state, parts, names = reply
        if state is None or parts is None:
            self._report(shard, series_id, "a key has the wrong type")
            return None
        version, trim, totals, _ = state
        trim_time = float(trim) if trim and names is None else math.inf
        return _Job(series_id, float(last_write or 0), version or b"", trim_time, totals, parts, names)

    def _sort_parts(
        self, shard: ShardKeys, job: _Job, layout: Layout, now: float, buckets_at: dict[int, list[Bucket]]
    ) -> None:
        for part in job.parts:
            blob = part[PART_HEADER_BYTES:]
            try:
                header = records.part_header(part)
                TDigest.from_bytes(blob)
            except ValueError as error:
                self._report(shard, job.id, f"a part: {error}")
                job.damaged.append(part)
                continue
            if (buckets := buckets_at.get(header[0])) is None:
                buckets = buckets_at[header[0]] = [ALL_TIME, *layout.buckets(header[0], now)]
            for bucket in buckets:
                job.targets.setdefault(bucket, []).append(len(job.blobs))
            job.headers.append(header)
            job.blobs.append(blob)

    async def _swap_arguments(
        self,
        shard: ShardKeys,
        job: _Job,
        values: list[bytes | None],
        layout: Layout,
        now: float,
        pacer: Pacer,
    ) -> list[Argument] | None:
        """This series' share of the arguments of lua/swap.lua; None if it must stay as it is."""
        read: list[Argument] = [
            job.id,
            job.version,
            len(job.parts),
            job.parts[-1][-_ENDING_BYTES:] if job.parts else b"",
        ]
        expiry = layout.series_expiry(job.last_write)
        if expiry <= now:
            return [*read, "expire", 0, 0, 0]
        if len(values) != 2 * len(job.targets):
            return None

        updates: dict[bytes, Argument] = {}
        folder = self._store.folder
        combined: dict[tuple[int, ...], bytes] = {}
        for (bucket, positions), stored, spare in zip(
            job.targets.items(), values[::2], values[1::2], strict=True
        ):
            if (chosen := tuple(positions)) not in combined:
                combined[chosen] = folder.combine([job.blobs[position] for position in chosen])
            if not self._fold(shard, job, folder, bucket, (stored, spare), combined[chosen], updates):
                return None
            if pacer.due():
                await pacer.pause()
        if job.blobs:
            self._add_totals(shard, job, updates)

        dropped = []
        kept = [bucket for bucket in job.targets if bucket is not ALL_TIME]
        for name in job.names or ():
            if stored_bucket := records.field_bucket(name):
                if layout.expiry(stored_bucket) <= now:
                    dropped.append(name)
                else:
                    kept.append(stored_bucket)
        trim = min(
            [
                job.trim,
                expiry,
                *(layout.expiry(b) + _TRIM_SLACK * b.width for b in _oldest_of_each_width(kept)),
            ]
        )
        updates[b"trim"] = trim
        pairs = [word for pair in updates.items() for word in pair]
        return [*read, trim, len(job.damaged), *job.damaged, len(pairs), *pairs, len(dropped), *dropped]

    def _fold(
        self,
        shard: ShardKeys,
        job: _Job,
        folder: Folder,
        bucket: Bucket,
        stored: tuple[bytes | None, bytes | None],
        combined: bytes,
        updates: dict[bytes, Argument],
    ) -> bool:
        name = records.field_name(bucket)
        for value, suffix in zip(stored, (b"", SPARE), strict=True):
            try:
                updates[name + suffix] = folder.fold(bucket, value, combined)
            except ValueError as error:
                self._report(shard, job.id, f"field {(name + suffix).decode()}: {error}")
                updates[records.HAS_SPARES] = 1
            else:
                return True
        return False

    def _add_totals(self, shard: ShardKeys, job: _Job, updates: dict[bytes, Argument]) -> None:
        try:
            totals = records.decode_totals(job.totals)
        except ValueError as error:
            self._report(shard, job.id, str(error))
            # The totals only repeat what a sound all-time digest knows.
            if isinstance(all_time := updates.get(b"all"), bytes):
                digest = TDigest.from_bytes(all_time)
                updates[records.TOTALS] = records.encode_totals((digest.count, digest.sum, digest.min))
            return
        for _, count, total, minimum in job.headers:
            totals = records.add_totals(totals, count, total, minimum)
        updates[records.TOTALS] = records.encode_totals(totals)

    def _report(self, shard: ShardKeys, series_id: bytes, what: str) -> None:
        self._store.telemetry.damage(f"{shard.digests(series_id).decode()}, {what}")


def _fetch_call(shard: ShardKeys, jobs: list[_Job]) -> Call:
    arguments: list[Argument] = []
    for job in jobs:
        arguments.append(2 * len(job.targets))
        for name in map(records.field_name, job.targets):
            arguments += (name, name + SPARE)
    return Call([shard.digests(job.id) for job in jobs], arguments)


def _oldest_of_each_width(buckets: list[Bucket]) -> list[Bucket]:
    return list({bucket.width: bucket for bucket in sorted(buckets, reverse=True)}.values())
