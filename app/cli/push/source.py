"""An input of `ogive push`, and the pieces that it is cut into."""

import contextlib
import gzip
import io
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

from app.cli.exits import Exit, Failure
from app.errors import InvalidInput

STDIN = "-"
_START_BYTES = 4096


class Piece(NamedTuple):
    """Samples that are ready to send."""

    body: bytes  # NDJSON
    values: int
    end: str  # where in the input it ends, such as "row 120"


def title(path: str) -> str:
    return "standard input" if path == STDIN else path


def size_of(path: str) -> int | None:
    """None for a pipe, which can be read only once."""
    if path == STDIN:
        return None
    try:
        status = os.stat(path)
    except OSError as error:
        raise _unreadable(path, error) from None
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _unreadable(path: str, error: OSError) -> Failure:
    return Failure(Exit.BAD_INPUT, f"can't read {title(path)}: {error.strerror}")


class Source(io.RawIOBase):
    """A stream whose first bytes can be looked at before they are read."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.start = self._unread = read(_START_BYTES)

    def read(self, size: int = -1, /) -> bytes:
        data, self._unread = self._unread[:size], self._unread[size:]
        # A short start was the end, and a terminal would wait for a second Ctrl-D.
        return data + self._read(size - len(data)) if len(self.start) == _START_BYTES else data


@contextlib.contextmanager
def opened(path: str, advance: Callable[[int], None]) -> Iterator[Source]:
    """The input, decompressed if it is gzip. `advance` is told of the bytes read from it."""
    with contextlib.ExitStack() as stack:
        try:
            file: BinaryIO = sys.stdin.buffer if path == STDIN else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise _unreadable(path, error) from None

        def read(size: int) -> bytes:
            try:
                data = file.read(size)
            except OSError as error:
                raise _unreadable(path, error) from None
            advance(len(data))
            return data

        def decompress(size: int) -> bytes:
            try:
                return archive.read(size)
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise InvalidInput(f"the gzip data is damaged or cut short ({error})") from None

        source = Source(read)
        if source.start.startswith(b"\x1f\x8b"):
            archive = stack.enter_context(gzip.GzipFile(fileobj=source, mode="rb"))
            source = Source(decompress)
        yield source
