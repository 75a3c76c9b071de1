"""Deleting series on every replica.

A deletion goes in a log that each replica polls, and then raises a fence on each shard. A replica
that has not read the log is turned away at the fence, so its pending parts can't revive a series.
"""

import asyncio
import math
from collections.abc import Sequence

from app.ingest.head import Head
from app.series.identity import series_id
from app.series.selector import Selector, key_filter, parse_selector
from app.store import index
from app.store.store import Store

POLL_INTERVAL = 0.2
# A deletion answers only after this, so that no healthy replica takes it to cover a later write.
_SETTLE = 3 * POLL_INTERVAL
# Whoever logged a selector has checked it against a limit, and theirs may be higher than ours.
_ANY_REGEX = 1 << 24


class Deletions:
    def __init__(self, store: Store, head: Head) -> None:
        self._store = store
        self._head = head
        self._polled = store.clock()

    async def skip_history(self) -> None:
        """At start: nothing in the head is older than the deletions so far."""
        for deletion in await self._store.meta.refresh(0):
            self._head.deletion_epoch = deletion.epoch

    async def poll(self) -> None:
        """Apply new deletions to the head. Raises StoreError."""
        asked = self._store.clock()
        for deletion in await self._store.meta.refresh(self._head.deletion_epoch):
            if deletion.epoch > self._head.deletion_epoch:
                selectors = [parse_selector(text, _ANY_REGEX) for text in deletion.selectors]
                # Heard in time, it covers all that we hold. Heard late, clocks have to tell what came after.
                in_time = self._store.clock() - self._polled < _SETTLE
                before = math.inf if in_time else deletion.epoch / 1000 + _SETTLE
                self._head.delete(key_filter(selectors), before)
                self._head.deletion_epoch = deletion.epoch
        self._polled = max(self._polled, asked)

    async def delete(self, selectors: Sequence[Selector]) -> int:
        """Remove series with their history, and return how many this replica knew of."""
        matches = key_filter(selectors)
        unstored = {series_id(series.key) for series in self._head.unlisted if matches(series.key)}
        epoch = await self._store.meta.log_deletion([s.text for s in selectors], self._store.clock())
        await self.poll()
        removed = await index.purge(self._store, selectors, epoch)
        await asyncio.sleep(_SETTLE)
        return len(removed | unstored)
