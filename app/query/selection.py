"""From selectors to series, and from series to groups."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from app.ingest.head import LISTING_SLACK, Head, Series
from app.pacing import Pacer
from app.query.budget import Ticket
from app.series.identity import NAME, SEPARATOR, from_sortable, labels_of, sortable
from app.series.selector import Selector, key_filter
from app.store import index
from app.store.connection import StoreError
from app.store.store import Store

Member: TypeAlias = tuple[bytes, bytes]  # a series' id and key
Groups: TypeAlias = list[tuple[bytes, list[Member]]]  # each with its `Grouping.of`


@dataclass(slots=True)
class Selection:
    series: dict[bytes, bytes] = field(default_factory=dict)  # id to key
    failed: dict[int, StoreError] = field(default_factory=dict)  # by shard


@dataclass(frozen=True, slots=True)
class Grouping:
    """Which labels tell groups apart: these, or with `without` all but these."""

    labels: frozenset[str] = frozenset()
    without: bool = False

    def of(self, key: bytes) -> bytes:
        """A `sortable` key of just the labels that count, with an empty name if that doesn't."""
        if not self.labels:
            return sortable(key) if self.without else b""
        name, *rest = key.split(SEPARATOR)
        kept = [name if (NAME in self.labels) != self.without else b""]
        for position in range(0, len(rest), 2):
            if (rest[position].decode() in self.labels) != self.without:
                kept += rest[position : position + 2]
        return sortable(SEPARATOR.join(kept))


def group_labels(group_key: bytes) -> dict[str, str]:
    labels = labels_of(from_sortable(group_key))
    if not labels[NAME]:
        del labels[NAME]
    return labels


async def select(
    store: Store,
    head: Head | None,
    selectors: Sequence[Selector],
    since: float,
    ticket: Ticket,
    steps: int = 1,
) -> Selection:
    """The matching series that may have samples from `since` on; with no head, the stored ones only."""
    selection = Selection()
    # Before asking the store: a series leaves this set only once the index has it.
    local = list(head.unlisted) if head else []
    for selector in selectors:
        async for page in index.scan(
            store, selector, since - LISTING_SLACK if head else since, selection.failed
        ):
            selection.series.update(page)
            ticket.weigh(len(selection.series), steps)
    if head:
        await add_local(selection, local + pending_on(head, selection.failed), selectors)
        ticket.weigh(len(selection.series), steps)
    return selection


def pending_on(head: Head, failed: dict[int, StoreError]) -> list[Series]:
    """What the head knows of the shards that the store couldn't list."""
    return [series for shard in failed for series in head.pending(shard)]


async def add_local(selection: Selection, candidates: list[Series], selectors: Sequence[Selector]) -> None:
    matches, pacer = key_filter(selectors), Pacer()
    for series in candidates:
        if series.id not in selection.series and matches(series.key):
            selection.series[series.id] = series.key
        if pacer.due():
            await pacer.pause()


async def group(selection: Selection, grouping: Grouping) -> Groups:
    """Groups in label order and members in id order, so that the same data always merges the same way."""
    members: dict[bytes, list[Member]] = {}
    pacer = Pacer()
    for series_id in await pacer.sorted(list(selection.series)):
        key = selection.series[series_id]
        members.setdefault(grouping.of(key), []).append((series_id, key))
        if pacer.due():
            await pacer.pause()
    groups = []
    for group_key in await pacer.sorted(list(members)):
        groups.append((group_key, members[group_key]))
        if pacer.due():
            await pacer.pause()
    return groups
