"""Finding and removing series through the label index that each shard keeps."""

from collections.abc import AsyncIterator, Collection, Sequence

from app.series.identity import SEPARATOR, labels_of, series_id
from app.series.selector import Selector
from app.store.connection import Argument, Call, StoreError
from app.store.store import Store

# Entries per round trip, over all shards: each page holds Redis and this process for a few milliseconds.
_PAGE = 4096
_LEAST_PAGE = 32


def _page_size(store: Store) -> int:
    return max(_PAGE // len(store.shards), _LEAST_PAGE)


async def scan(
    store: Store, selector: Selector, since: float, failed: dict[int, StoreError]
) -> AsyncIterator[dict[bytes, bytes]]:
    """Pages of matching series (id to key) with a write since `since`.

    Shards that fail are added to `failed`, and those already in it are not asked.
    """
    terms = [SEPARATOR.join((label.encode(), value.encode(), b"")) for label, value in selector.equal]
    cursors: dict[int, Sequence[Argument]] = {
        n: ("", "") for n in range(len(store.shards)) if n not in failed
    }
    while cursors:
        calls = [
            Call(store.shards[number].common, [since, _page_size(store), *cursor, *terms])
            for number, cursor in cursors.items()
        ]
        replies = zip(cursors, await store.connection.run("select", calls), strict=True)
        cursors = {}
        for number, reply in replies:
            if isinstance(reply, StoreError):
                failed[number] = reply
                continue
            driver, cursor, ids, keys = reply
            if cursor:
                cursors[number] = (driver, cursor)
            page = {found: key for found, key in zip(ids, keys, strict=False) if key}
            if selector.tests:
                page = {found: key for found, key in page.items() if selector.passes(labels_of(key))}
            if page:
                yield page


async def distinct(store: Store, label: str | None, failed: dict[int, StoreError]) -> set[str]:
    """All values of a label, or with None all label names."""
    prefix = b"" if label is None else label.encode() + SEPARATOR
    size = _page_size(store)
    texts: set[str] = set()
    cursors = dict.fromkeys(range(len(store.shards)), b"")
    while cursors:
        calls = [Call(store.shards[number].common, [prefix, last, size]) for number, last in cursors.items()]
        replies = zip(cursors, await store.connection.run("distinct", calls), strict=True)
        cursors = {}
        for number, reply in replies:
            if isinstance(reply, StoreError):
                failed[number] = reply
                continue
            texts.update(text.decode(errors="replace") for text in reply)
            if len(reply) == size:
                cursors[number] = reply[-1]
    return texts


async def known(store: Store, keys: Collection[bytes]) -> list[bytes]:
    """Those of the series that the store has."""
    shards = store.by_shard(map(series_id, keys))
    calls = [Call(store.shards[number].common, ids) for number, ids in shards.items()]
    return [key for reply in await store.connection.run_all("known", calls) for key in reply or () if key]


async def purge(store: Store, selectors: Sequence[Selector], epoch: int) -> set[bytes]:
    """Remove the matching series, and return their ids. Raises StoreError."""

    async def drop(shards: dict[int, list[bytes]]) -> None:
        calls = []
        for number, ids in shards.items():
            shard = store.shards[number]
            calls.append(Call([*shard.common, shard.fence, *shard.series(ids)], [epoch, *ids]))
        await store.connection.run_all("purge", calls)

    # Fence first, or a part from before the deletion could add a series that the scan has passed.
    await drop({number: [] for number in range(len(store.shards))})
    failed: dict[int, StoreError] = {}
    removed: set[bytes] = set()
    for selector in selectors:
        async for page in scan(store, selector, 0, failed):
            await drop(store.by_shard(page))
            removed.update(page)
    if failed:
        raise next(iter(failed.values()))
    return removed
