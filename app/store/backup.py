"""Copying a whole store to a file and back. Each series is read, and written, atomically.

A series carries the tokens of its origins: one from when it was created, and those of any backups
merged into it. A restore passes over a series that shares one, so nothing is ever counted twice.
"""

import asyncio
import itertools
import math
import os
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from app.errors import StartupError
from app.series.identity import describe, series_id
from app.series.selector import EVERYTHING
from app.store import backup_file, index, records
from app.store.backup_file import Header, SeriesRecord
from app.store.connection import Call, StoreError
from app.store.meta import decode_layout, encode_layout
from app.store.store import Store, token
from tdigest import TDigest

# A series with full tiers is megabytes, so few are in flight at once.
_SERIES_AT_ONCE = 32
_ORIGINS = b"origins"
_BOOKKEEPING = (b"version", b"trim")


async def back_up(store: Store, path: Path) -> int:
    """Returns the number of series. The file appears only once it is complete."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".ogive-backup-") as folder:
        with open(unfinished := Path(folder) / "backup", "wb") as file:
            names = await store.connection.command("HGETALL", store.meta.keys.names)
            writer = backup_file.Writer(file, Header(store.clock(), encode_layout(store.meta.layout), names))
            failed: dict[int, StoreError] = {}
            seen: set[bytes] = set()  # a series that is written to meanwhile is listed again
            async for page in index.scan(store, EVERYTHING, 0, failed):
                keys = [key for found, key in page.items() if found not in seen]
                seen.update(page)
                for start in range(0, len(keys), _SERIES_AT_ONCE):
                    for record in await _dump(store, keys[start : start + _SERIES_AT_ONCE]):
                        writer.add(record)
            if failed:
                raise next(iter(failed.values()))
            writer.finish()
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    return writer.series


async def _dump(store: Store, keys: list[bytes]) -> list[SeriesRecord]:
    by_id = {series_id(key): key for key in keys}
    shards = store.by_shard(by_id)
    calls = [Call([*store.shards[n].common, *store.shards[n].series(ids)], ids) for n, ids in shards.items()]
    return [
        SeriesRecord(
            by_id[found], float(last_write), dict(zip(fields[::2], fields[1::2], strict=True)), parts
        )
        for ids, reply in zip(shards.values(), await store.connection.run_all("dump", calls), strict=True)
        for found, (last_write, fields, parts) in zip(ids, reply, strict=True)
        if last_write is not None
    ]


def verify(path: Path) -> None:
    """Read a backup to its end, so that a damaged one is refused before anything is written."""
    for _ in backup_file.read(path):
        pass


async def restore(store: Store, path: Path, *, replace: bool = False) -> Counter[str]:
    """How many series were `added`, `merged`, `replaced`, or `skipped` as being there already.

    One that was skipped though the backup has more of its samples is `behind` instead.
    """
    contents = backup_file.read(path)
    header = next(contents)
    assert isinstance(header, Header)
    await _adopt_layout(store, header)
    # Half of another store's claims would contradict ours, so it is all of them or none.
    if header.names and not await store.connection.command("EXISTS", store.meta.keys.names):
        await store.connection.command("HSET", store.meta.keys.names, *itertools.chain(*header.names.items()))
    outcomes: Counter[str] = Counter()
    while chunk := [r for r in itertools.islice(contents, _SERIES_AT_ONCE) if isinstance(r, SeriesRecord)]:
        outcomes.update(await asyncio.gather(*(_restore_series(store, record, replace) for record in chunk)))
    return outcomes


async def _adopt_layout(store: Store, header: Header) -> None:
    layout, now = decode_layout(header.layout), store.clock()
    while (own := store.meta.layout).in_force(now) != layout.in_force(now):
        if not await store.is_empty():
            problem = f"the backup's tiers ({layout}) differ from this store's ({own})"
            if own.current == layout.current:
                problem = "the backup or this store still has buckets from before a change of tiers"
            raise StartupError(
                f"{problem}, and this store has data; "
                "restore into an empty store, or under another --key-prefix"
            )
        await store.meta.change_layout(layout)


async def _restore_series(store: Store, record: SeriesRecord, replace: bool) -> str:
    found = series_id(record.key)
    shard = store.shards[store.shard_of(found)]
    incoming = {name: value for name, value in record.fields.items() if name not in _BOOKKEEPING}
    incoming.setdefault(_ORIGINS, found)
    while True:
        fields, version, outcome = incoming, b"", "added"
        for present in await _dump(store, [record.key]):
            version, outcome = present.fields.get(b"version", b""), "replaced" if replace else "merged"
            if not replace:
                if set(present.fields.get(_ORIGINS, b"").split()) & set(incoming[_ORIGINS].split()):
                    return "behind" if _count(present) < _count(record) else "skipped"
                fields = _merge(record.key, present.fields, incoming)
        pairs = list(itertools.chain(*fields.items()))
        arguments: list[Any] = [
            found,
            record.key,
            record.last_write,
            version,
            token(),
            int(replace),
            store.clock(),
        ]
        keys = [*shard.common, *shard.series([found])]
        if await store.connection.run_one("load", keys, *arguments, len(pairs), *pairs, *record.parts):
            return outcome


def _count(record: SeriesRecord) -> float:
    """NaN if it is damaged."""
    try:
        totals = records.decode_totals(record.fields.get(records.TOTALS))
        return sum((records.part_header(part)[1] for part in record.parts), totals[0])
    except ValueError:
        return math.nan


def _merge(key: bytes, present: dict[bytes, bytes], incoming: dict[bytes, bytes]) -> dict[bytes, bytes]:
    merged = dict(incoming)
    try:
        for name in incoming.keys() & present.keys():
            if name == _ORIGINS:
                merged[name] = b"%s %s" % (present[name], incoming[name])
            elif name == records.TOTALS:
                totals = records.add_totals(
                    records.decode_totals(present[name]), *records.decode_totals(incoming[name])
                )
                merged[name] = records.encode_totals(totals)
            elif name != records.HAS_SPARES:
                merged[name] = TDigest.merge_serialized([present[name], incoming[name]]).to_bytes()
    except ValueError as error:
        raise StartupError(
            f"can't merge {describe(key)}, which has a damaged value ({error}); "
            "restore with --replace, or delete that series and run this again"
        ) from None
    return merged
