"""Read and write the digests of other t-digest implementations.

>>> from tdigest import TDigest, formats
>>> d = TDigest()
>>> d.update([1, 2, 3])
>>> formats.loads(formats.dumps(d, "java"), "java").count
3.0
"""

from collections.abc import Callable
from typing import NamedTuple

from tdigest import TDigest
from tdigest.formats import _avl, _datasketches, _java, _json, _postgres
from tdigest.formats._reading import FormatError, shown

__all__ = ["NAMES", "dumps", "loads", "media_type"]


class _Format(NamedTuple):
    read: Callable[[bytes], TDigest]
    write: Callable[[TDigest], bytes]
    media_type: str = "application/octet-stream"


_FORMATS = {
    # An export goes to another program, which may have an older release.
    "native": _Format(TDigest.from_bytes, lambda digest: digest.to_bytes(version=1)),
    "java": _Format(_java.read, _java.write),
    "java-small": _Format(_java.read, _java.write_small),
    "java-avl": _Format(_avl.read, _avl.write),
    "java-avl-small": _Format(_avl.read, _avl.write_small),
    "datasketches": _Format(_datasketches.read, _datasketches.write),
    "postgres": _Format(_postgres.read, _postgres.write, "text/plain"),
    "json": _Format(_json.read, _json.write, "application/json"),
}
NAMES: tuple[str, ...] = tuple(_FORMATS)


def _find(name: str) -> _Format:
    if not isinstance(name, str) or name not in _FORMATS:
        raise ValueError(f"format must be one of {', '.join(NAMES)}; got {shown(name)}")
    return _FORMATS[name]


def loads(data: bytes | bytearray | memoryview | str, name: str) -> TDigest:
    """The digest that `data` holds in the format `name`. Only the text formats take a str.

    Raises ValueError for truncated, unordered, non-finite or inconsistent content.
    """
    form = _find(name)
    if isinstance(data, str) and form.media_type != "application/octet-stream":
        data = data.encode(errors="replace")
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"a {name} digest must be given as bytes, got {type(data).__name__}")
    try:
        return form.read(bytes(data))
    except FormatError as error:
        raise ValueError(f"not a valid {name} digest: {error}") from None


def dumps(digest: TDigest, name: str) -> bytes:
    """`digest` in the format `name`; the text formats are ASCII.

    Raises ValueError where the format can't hold the digest, such as fractional weights in a format
    that counts in integers.
    """
    form = _find(name)
    if not isinstance(digest, TDigest):
        raise ValueError(f"expected a TDigest, got {type(digest).__name__}")
    try:
        # Writers read the digest in several calls, between which another thread might add to it.
        return form.write(digest.copy())
    except FormatError as error:
        raise ValueError(f"the {name} format can't hold this digest: {error}") from None


def media_type(name: str) -> str:
    """The Content-Type of the format `name`."""
    return _find(name).media_type
