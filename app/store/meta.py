"""What all replicas of one store agree on: format, shards, tiers, and the log of deletions."""

import secrets
from collections.abc import Sequence
from dataclasses import astuple, dataclass

import msgspec

from app.errors import StartupError, shown
from app.series.tiers import Layout, Tier
from app.store.connection import Connection, StoreError
from app.store.keys import FORMAT, MetaKeys

# A replica cut off for longer than this could bring a deleted series back.
_DELETIONS_KEPT_MS = 30 * 86400 * 1000


@dataclass(frozen=True, slots=True)
class Deletion:
    epoch: int  # milliseconds since 1970, raised as needed to keep epochs in order
    selectors: list[str]


class Meta:
    def __init__(self, connection: Connection, prefix: str) -> None:
        self._connection = connection
        self.keys = MetaKeys(prefix)
        self._stored_layout = b""
        self.shards = 0
        self.layout = Layout(())

    async def open(self, shards: int, layout: Layout) -> None:
        """Read the description, giving a new store this one. Raises StartupError or StoreError."""
        self.shards, self.layout = shards, layout
        await self.refresh(starting=True)

    async def refresh(self, epoch: float = float("inf"), *, starting: bool = False) -> list[Deletion]:
        """Pick up a change of tiers, and return the deletions after `epoch`."""
        keys = [self.keys.store, self.keys.deletions]
        while True:
            (version, shards, layout), logged = await self._connection.run_one("meta_read", keys, epoch)
            if version is not None:
                break
            # A new store, or one that restarted without its data.
            await self._write(self.layout, b"")
        try:
            self._adopt(version, shards, layout, starting)
            return [
                Deletion(int(float(score)), msgspec.json.decode(entry, type=list[str])[1:])
                for entry, score in zip(logged[::2], logged[1::2], strict=True)
            ]
        except (ValueError, TypeError) as error:
            reason = f"its description under {self.keys.store.decode()} can't be used: {error}"
            raise (StartupError(f"the store: {reason}") if starting else StoreError(reason)) from None

    def _adopt(self, version: bytes, shards: bytes, layout: bytes, starting: bool) -> None:
        if version != b"%d" % FORMAT:
            raise ValueError(
                f"it has format {shown(version)} and this release knows {FORMAT}; use a newer Ogive"
            )
        if int(shards) != self.shards and not starting:
            raise ValueError(f"it now has {int(shards)} shards; restart this replica")
        self.shards = int(shards)
        if layout != self._stored_layout:
            self.layout = decode_layout(layout)
            self._stored_layout = layout

    async def change_layout(self, layout: Layout) -> bool:
        """False if another replica changed it first. Either way, `self.layout` is then the store's."""
        changed = await self._write(layout, self._stored_layout)
        await self.refresh()
        return changed

    async def _write(self, layout: Layout, expected: bytes) -> bool:
        arguments = (FORMAT, self.shards, encode_layout(layout), expected)
        return bool(await self._connection.run_one("meta_write", [self.keys.store], *arguments))

    async def log_deletion(self, selectors: Sequence[str], now: float) -> int:
        # The random first item keeps two deletions of the same series apart.
        entry = msgspec.json.encode([secrets.token_hex(8), *selectors])
        keys = [self.keys.deletions]
        return int(
            await self._connection.run_one("log_deletion", keys, int(now * 1000), entry, _DELETIONS_KEPT_MS)
        )

    async def claim_names(
        self, kind: str, suffixes: Sequence[str], candidates: Sequence[tuple[str, str]]
    ) -> list[str]:
        """For each (name, plain form), the form that the name owns: the same on every replica."""
        arguments = [word for entry in candidates for word in entry]
        reply = await self._connection.run_one(
            "claim_names", [self.keys.names], kind, len(suffixes), *suffixes, *arguments
        )
        return [given.decode() for given in reply]


def encode_layout(layout: Layout) -> bytes:
    return msgspec.json.encode([astuple(tier) for tier in layout.tiers])


def decode_layout(data: bytes) -> Layout:
    rows = msgspec.json.decode(data, type=list[tuple[int, int, int, int]])
    layout = Layout(tuple(Tier(*row) for row in rows))
    if not layout.current or any(tier.resolution < 1 for tier in layout.tiers):
        raise ValueError("it lists no usable tiers")
    return layout
