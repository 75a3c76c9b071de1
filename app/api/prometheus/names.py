"""Prometheus names for ours, which may be any text.

Two of ours can come out the same (`a.b`, `a-b`), or one can be another's suffix form (`x`, `x_count`).
The first to be scraped or queried keeps the plain form and later ones get a number. The store remembers
who has which, so a series never changes its name, or turns into another, on any replica.
"""

import contextlib
import itertools
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from app.store.connection import StoreError
from app.store.meta import Meta
from app.store.names import SUFFIXES

_CLAIMED_AT_ONCE = 500
# Claims are for good, unless the store is emptied or restored from a backup.
_REMEMBERED_FOR = 60.0
# Ours, and the series that Prometheus adds to every scrape.
_RESERVED_METRIC = re.compile(
    r"(ogive_|process_(cpu|resident|start)_|scrape_(duration|samples|series|timeout|sample|body)_|up$)"
)
# A lone underscore would get the reserved prefix once it is numbered: __2.
_RESERVED_LABEL = re.compile(r"quantile$|__|_$|[0-9]")


def _plain_metric(name: str) -> str:
    plain = re.sub(r"[^a-zA-Z0-9_:]", "_", name)
    # OpenMetrics reserves a leading underscore.
    return "exported_" + plain if _RESERVED_METRIC.match(plain) or plain[0] in "_0123456789" else plain


def _plain_label(name: str) -> str:
    plain = re.sub(r"[^a-zA-Z0-9_]", "_", name)
    return "exported_" + plain if _RESERVED_LABEL.match(plain) else plain


@dataclass(frozen=True, slots=True)
class Kind:
    name: str
    plain: Callable[[str], str]

    @property
    def suffixes(self) -> tuple[str, ...]:
        return SUFFIXES[self.name]


METRIC = Kind("metric", _plain_metric)
LABEL = Kind("label", _plain_label)


async def exposed_names(meta: Meta, kind: Kind, names: Collection[str]) -> dict[str, str]:
    """Raises StoreError."""
    ordered = _by_claim(kind, names)
    exposed: dict[str, str] = {}
    for start in range(0, len(ordered), _CLAIMED_AT_ONCE):
        entries = [(name, kind.plain(name)) for name in ordered[start : start + _CLAIMED_AT_ONCE]]
        given = await meta.claim_names(kind.name, kind.suffixes, entries)
        exposed.update((entry[0], name) for entry, name in zip(entries, given, strict=True))
    return exposed


def _by_claim(kind: Kind, names: Collection[str]) -> list[str]:
    """Among newcomers, one that needs no change has the better claim."""
    return sorted(names, key=lambda name: (kind.plain(name) != name, name))


class NameCache:
    """Spares queries a round trip for names, and lets them go on while the store is away."""

    def __init__(self, meta: Meta, kind: Kind, clock: Callable[[], float]) -> None:
        self._meta = meta
        self._kind = kind
        self._clock = clock
        self._claimed: dict[str, str] = {}
        self._renewed_at = clock()

    async def spell(self, names: Collection[str], ask_store: bool) -> tuple[dict[str, str], bool]:
        """The exposed names, and whether all are the store's. The others are what it would likely give."""
        if ask_store:
            with contextlib.suppress(StoreError):
                known = self._claimed
                if abs(self._clock() - self._renewed_at) > _REMEMBERED_FOR:
                    known = {}
                fresh = await exposed_names(
                    self._meta, self._kind, [name for name in names if name not in known]
                )
                if not known:
                    self._renewed_at = self._clock()
                self._claimed = known | fresh
                return {name: self._claimed[name] for name in names}, True
        exposed = {name: self._claimed[name] for name in names if name in self._claimed}
        newcomers = _by_claim(self._kind, set(names) - exposed.keys())
        taken = {name + suffix for name in self._claimed.values() for suffix in self._kind.suffixes}
        for name in newcomers:
            plain = self._kind.plain(name)
            for candidate in itertools.chain([plain], (f"{plain}_{n}" for n in itertools.count(2))):
                if taken.isdisjoint(forms := [candidate + suffix for suffix in self._kind.suffixes]):
                    exposed[name] = candidate
                    taken.update(forms)
                    break
        return exposed, not newcomers
