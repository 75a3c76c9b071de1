"""Durable writes. They bypass the head, so one that fails leaves nothing behind to be stored later.

Each request has a marker on every shard that it touches, set in the same script as its parts.
A retry with the same idempotency key has the same markers, and so fills in only what is missing.
"""

import asyncio
import hashlib
import math
from dataclasses import dataclass

from app.errors import OgiveError, Unavailable
from app.formats.batch import Batch, Row
from app.ingest.head import Head, Series, feed
from app.pacing import Pacer
from app.store.connection import StoreError
from app.store.records import encode_part
from app.store.store import UNFENCED, SeriesParts, Store, Write, token
from tdigest import TDigest

# A request without a key is only ever repeated by the connection layer, within moments.
_UNKEYED_TTL = 120
_SERIES_PER_COMMIT = 5000


@dataclass(frozen=True, slots=True)
class Idempotency:
    key: bytes  # hashed, so that a client's text never becomes part of a Redis key
    fingerprint: bytes

    @classmethod
    def of(cls, key: bytes, *request: bytes) -> "Idempotency":
        return cls(_hashed(key), _hashed(key, *request))


def _hashed(*pieces: bytes) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for piece in pieces:
        digest.update(b"%d:" % len(piece))
        digest.update(piece)
    return digest.hexdigest().encode()


@dataclass(slots=True)
class _Request:
    writes: dict[int, Write]
    idempotency: Idempotency | None
    outcome: asyncio.Future[bool | OgiveError]


class Committer:
    """Requests that arrive during one commit share the next."""

    def __init__(self, store: Store, head: Head) -> None:
        self._store = store
        self._head = head
        self._waiting: list[_Request] = []
        self._worker: asyncio.Task[None] | None = None

    async def commit(self, batch: Batch, idempotency: Idempotency | None) -> bool:
        """Returns once the store has the batch: True if it had all of it already."""
        active = self._head.series
        new = {row[0] for row in batch.rows if row[0] not in active}
        writes = await self._encode(batch, idempotency)
        request = _Request(writes, idempotency, asyncio.get_running_loop().create_future())
        self._waiting.append(request)
        if self._worker is None or self._worker.done():
            self._worker = asyncio.create_task(self._drain())
        outcome = await asyncio.shield(request.outcome)
        if isinstance(outcome, OgiveError):
            # Series that came with a refused request must not use up the caps.
            for key in new & active.keys():
                self._head.evict(active[key])
            raise outcome
        replayed = outcome and idempotency is not None
        if not replayed:
            self._store.telemetry.samples_accepted += batch.accepted
        return replayed

    async def _encode(self, batch: Batch, idempotency: Idempotency | None) -> dict[int, Write]:
        store, now, pacer = self._store, batch.now, Pacer()
        cells: dict[Series, dict[int, list[Row]]] = {}
        times: dict[float | None, int] = {}
        for series, row in zip(self._head.admit(batch), batch.rows, strict=True):
            if (timestamp := row[3]) not in times:
                times[timestamp] = store.meta.layout.head_time(now if timestamp is None else timestamp, now)
            series.last_write = now
            cells.setdefault(series, {}).setdefault(times[timestamp], []).append(row)
            if pacer.due():
                await pacer.pause()
        marker = idempotency.fingerprint if idempotency else token() + token()
        ttl = math.ceil(store.settings.idempotency_ttl) if idempotency else _UNKEYED_TTL
        writes: dict[int, Write] = {}
        for series, buckets in cells.items():
            parts = []
            for time, rows in buckets.items():
                digest = TDigest(store.folder.wide_compression)
                for _, values, weights, _ in rows:
                    feed(digest, values, weights)
                parts.append(encode_part(time, digest))
                if pacer.due():
                    await pacer.pause()
            write = writes.setdefault(series.shard, Write(marker, 1, ttl, []))
            write.series.append(SeriesParts(series.id, series.key, max(now, *buckets), parts))
        return writes

    async def _drain(self) -> None:
        while self._waiting:
            size = taken = 0
            while taken < len(self._waiting) and size < _SERIES_PER_COMMIT:
                size += 1 + sum(len(write.series) for write in self._waiting[taken].writes.values())
                taken += 1
            group, self._waiting = self._waiting[:taken], self._waiting[taken:]
            try:
                await self._write(await self._claim(group))
            finally:
                for request in group:
                    if not request.outcome.done():
                        request.outcome.set_result(_unconfirmed("the commit was interrupted"))

    async def _claim(self, group: list[_Request]) -> list[_Request]:
        """The requests that may go on: a key belongs to the first request that used it."""
        keyed = [(request, request.idempotency) for request in group if request.idempotency]
        if keyed:
            ttl = math.ceil(self._store.settings.idempotency_ttl)
            owners = await self._store.claim_requests([(i.key, i.fingerprint) for _, i in keyed], ttl)
            for (request, idempotency), owner in zip(keyed, owners, strict=True):
                if isinstance(owner, StoreError):
                    request.outcome.set_result(_unconfirmed(owner.reason))
                elif owner != idempotency.fingerprint:
                    message = (
                        "Idempotency-Key: already used for a different request; give each request its own"
                    )
                    request.outcome.set_result(OgiveError(message, code="idempotency_conflict", status=409))
        return [request for request in group if not request.outcome.done()]

    async def _write(self, group: list[_Request]) -> None:
        writes: dict[int, list[Write]] = {}
        positions: list[dict[int, int]] = []
        for request in group:
            positions.append({shard: len(writes.get(shard, ())) for shard in request.writes})
            for shard, write in request.writes.items():
                writes.setdefault(shard, []).append(write)
        outcomes = await self._store.write(writes, UNFENCED, together=True)
        self._store.telemetry.durable_commits += bool(writes)
        for request, places in zip(group, positions, strict=True):
            replayed = bool(places)
            for shard, position in places.items():
                outcome = outcomes[shard]
                if not isinstance(outcome, list):
                    request.outcome.set_result(_unconfirmed(getattr(outcome, "reason", "fenced")))
                    break
                replayed = replayed and not outcome[position]
            else:
                request.outcome.set_result(replayed)


def _unconfirmed(reason: str) -> Unavailable:
    return Unavailable(
        f"the store did not confirm the write ({reason}); "
        "a request with an Idempotency-Key can be sent again and is counted once"
    )
