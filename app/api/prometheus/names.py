"""Prometheus names for ours, which may be any text.

Two of ours can come out the same (`a.b`, `a-b`), or one can be another's suffix form (`x`, `x_count`).
The first to be scraped keeps the plain form and later ones get a number. The store remembers who has
which, so a scraped series never changes its name, or turns into another, on any replica.
"""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from app.store.meta import Meta

_CLAIMED_AT_ONCE = 500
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
    suffixes: tuple[str, ...]


METRIC = Kind("metric", _plain_metric, ("", "_sum", "_count", "_created"))
LABEL = Kind("label", _plain_label, ("",))


async def exposed_names(meta: Meta, kind: Kind, names: Collection[str]) -> dict[str, str]:
    """Raises StoreError."""
    # Among newcomers, one that needs no change has the better claim.
    ordered = sorted((kind.plain(name) != name, name) for name in names)
    exposed: dict[str, str] = {}
    for start in range(0, len(ordered), _CLAIMED_AT_ONCE):
        entries = [(name, kind.plain(name)) for _, name in ordered[start : start + _CLAIMED_AT_ONCE]]
        given = await meta.claim_names(kind.name, kind.suffixes, entries)
        exposed.update((entry[0], name) for entry, name in zip(entries, given, strict=True))
    return exposed
