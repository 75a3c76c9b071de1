"""The table of Prometheus names as a whole: copying it, and dropping the names that have gone.

lua/claim_names.lua fills it. For a kind k, `k>name` holds the form that a name was given, `k<form` marks a
form as taken, and `k#form` counts the names that had to be numbered.
"""

import itertools
from collections.abc import Collection

from app.store.store import Store

_FIELDS_AT_ONCE = 1000
# By kind: a name takes its form with each of these endings.
SUFFIXES = {"metric": ("", "_sum", "_count", "_created"), "label": ("",)}


async def read_names(store: Store) -> dict[bytes, bytes]:
    names: dict[bytes, bytes] = await store.connection.command("HGETALL", store.meta.keys.names)
    return names


async def adopt_names(store: Store, names: dict[bytes, bytes]) -> None:
    """Half of another store's claims would contradict ours, so it is all of them or none."""
    if names and not await store.connection.command("EXISTS", store.meta.keys.names):
        await store.connection.command("HSET", store.meta.keys.names, *itertools.chain(*names.items()))


async def release_names(
    store: Store, names: dict[bytes, bytes], metrics: Collection[bytes], labels: Collection[bytes]
) -> None:
    """Drop the claims in `names` of all but these metrics and labels."""
    in_use, claims = {b"metric": metrics, b"label": labels}, []
    for field, given in names.items():
        kind, _, name = field.partition(b">")
        if kind in in_use and name not in in_use[kind]:
            taken = [kind + b"<" + given + suffix.encode() for suffix in SUFFIXES[kind.decode()]]
            claims.append([field, *taken, kind + b"#" + given])
    for start in range(0, len(claims), _FIELDS_AT_ONCE):
        fields = itertools.chain(*claims[start : start + _FIELDS_AT_ONCE])
        await store.connection.command("HDEL", store.meta.keys.names, *fields)
