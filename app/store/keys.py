"""The names of Redis keys. docs/storage.md describes what each holds."""

import binascii
import itertools

FORMAT = 1
DEFAULT_SHARDS = 16
_SLOTS = 16384


class MetaKeys:
    def __init__(self, prefix: str) -> None:
        # This one name has no version in it: it is where every release looks for the version.
        self.store = f"{prefix}:{{meta}}:store".encode()
        self.deletions = f"{prefix}:v{FORMAT}:{{meta}}:deletions".encode()
        self.names = f"{prefix}:v{FORMAT}:{{meta}}:names".encode()


class ShardKeys:
    """The keys of one shard. They share a hash tag, so one script can change them atomically."""

    def __init__(self, prefix: str, tag: int) -> None:
        self._base = base = f"{prefix}:v{FORMAT}:{{{tag}}}:".encode()
        self._digests, self._parts = base + b"s:", base + b"p:"
        self.common = [base + name for name in (b"catalog", b"index", b"written", b"due")]
        self.catalog = self.common[0]
        self.fence = base + b"fence"

    def digests(self, series_id: bytes) -> bytes:
        return self._digests + series_id

    def series(self, ids: list[bytes]) -> list[bytes]:
        """The digests key and the parts key of each series."""
        prefixes = (self._digests, self._parts)
        return [prefix + series_id for series_id in ids for prefix in prefixes]

    def marker(self, name: bytes) -> bytes:
        return self._base + b"m:" + name

    def claim(self, name: bytes) -> bytes:
        return self._base + b"i:" + name


def shard_keys(prefix: str, shards: int) -> list[ShardKeys]:
    """Shard n's tag is the least number whose slot is in the nth equal slice of all slots.

    That spreads the shards evenly over a cluster's masters, which plain numbering would not.
    """
    tags: dict[int, int] = {}
    numbers = itertools.count()
    while len(tags) < shards:
        number = next(numbers)
        tags.setdefault(binascii.crc_hqx(b"%d" % number, 0) % _SLOTS * shards // _SLOTS, number)
    return [ShardKeys(prefix, tags[shard]) for shard in range(shards)]
