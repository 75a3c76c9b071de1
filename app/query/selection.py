"""From selectors to series, and from series to groups."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from app.ingest.head import LISTING_SLACK, Head, Series
from app.pacing import Pacer
from app.query.budget import Ticket
from app.series.identity import labels_of
from app.series.selector import Selector, key_filter
from app.store import index
from app.store.connection import StoreError
from app.store.store import Store

Labels: TypeAlias = tuple[tuple[str, str], ...]
Member: TypeAlias = tuple[bytes, bytes]  # a series' id and key


@dataclass(slots=True)
class Selection:
    series: dict[bytes, bytes] = field(default_factory=dict)  # id to key
    failed: dict[int, StoreError] = field(default_factory=dict)  # by shard


@dataclass(frozen=True, slots=True)
class Grouping:
    """Which labels tell groups apart: these, or with `without` all but these."""

    labels: frozenset[str] = frozenset()
    without: bool = False

    def of(self, key: bytes) -> Labels:
        if not self.labels:
            return tuple(labels_of(key).items()) if self.without else ()
        return tuple(pair for pair in labels_of(key).items() if (pair[0] in self.labels) != self.without)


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


async def group(selection: Selection, grouping: Grouping) -> list[tuple[Labels, list[Member]]]:
    """Groups in label order and members in id order, so that the same data always merges the same way."""
    groups: dict[Labels, list[Member]] = {}
    pacer = Pacer()
    for member in await pacer.sorted(list(selection.series.items())):
        groups.setdefault(grouping.of(member[1]), []).append(member)
        if pacer.due():
            await pacer.pause()
    return [(labels, groups[labels]) for labels in await pacer.sorted(list(groups))]
