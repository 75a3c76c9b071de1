"""One open file that is being followed, read a run of whole lines at a time."""

import itertools
import os
import time
from collections import Counter
from collections.abc import Iterator

from app.cli.exits import Exit, Failure
from app.cli.push.cursors import Cursor
from app.cli.push.pipe import ENOUGH_LINES
from app.cli.push.reading import Reading
from app.cli.push.source import Piece
from app.errors import InvalidInput
from app.formats.encoding import detect
from app.formats.table import TableOptions

_BLOCK = 1 << 20
_LONGEST_LINE = 1 << 19
_TOO_LONG = b"(a line too long to follow)"
# So much of a file's start is read again by a new run, to learn its format and its columns.
_HEAD_BYTES = 1 << 18


class _Feed:
    """An input that pauses whenever it has given all that it was fed."""

    def __init__(self) -> None:
        self.blocks: Iterator[bytes] = iter(())
        self.may_rewind = False
        self.has_rewound = False
        self._buffer = bytearray()

    def read(self, size: int, /) -> bytes | None:
        while len(self._buffer) < size and (block := next(self.blocks, None)) is not None:
            self._buffer += block
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data or None

    def rewind(self) -> bool:
        if self.may_rewind:
            self.has_rewound, self.blocks, self._buffer = True, iter(()), bytearray()
        return self.may_rewind


class Tail:
    """It owns the descriptor. Its methods raise Failure, and OSError if the file can't be read."""

    def __init__(self, descriptor: int, cursor: Cursor, path: str, options: TableOptions) -> None:
        self.descriptor = descriptor
        self.cursor = cursor
        self._path = path
        self._feed = _Feed()
        self.reading = Reading(self._feed, path, options, _BLOCK)
        self._pieces = iter(self.reading)
        self._has_caught_up = not cursor.offset
        self._skipped_earlier: Counter[str] = Counter()
        self._inconclusive_bytes = 0  # of the start, which did not show the format
        self._searched = (0, 0)  # a range with no line end
        self._size = 0
        self.grew_at = time.monotonic()

    def skipped(self) -> Counter[str]:
        return self.reading.skipped() - self._skipped_earlier

    def next_end(self, most_bytes: int, *, last: bool) -> int:
        """Where the next run of lines ends. The `last` run of a file needs no line end."""
        if (size := os.fstat(self.descriptor).st_size) != self._size:
            if size < self._size:
                self._inconclusive_bytes, self._searched = 0, (0, 0)
            self._size, self.grew_at = size, time.monotonic()
        start = max(self.cursor.offset, self._inconclusive_bytes)
        if lines := os.pread(self.descriptor, most_bytes, start).rfind(b"\n") + 1:
            return start + lines
        position = self._searched[1] if self._searched[0] == start else start
        while block := os.pread(self.descriptor, _BLOCK, position):
            if line := block.find(b"\n") + 1:
                return position + line
            position += len(block)
        self._searched = start, position
        return position if last and position > start else self.cursor.offset

    def lines(self, end: int) -> bytes:
        """From the cursor to `end`. A line that is too long is replaced by one that holds no value."""
        start, lines = self.cursor.offset, [b""]
        if not start:
            self._check_is_text()
        for position in range(start, end, _BLOCK):
            # A writer that goes on at its old offset after a truncation leaves a hole of zeros.
            block = os.pread(self.descriptor, min(_BLOCK, end - position), position).replace(b"\0", b"")
            rest, *others = block.split(b"\n")
            lines[-1] = (lines[-1] + rest)[: _LONGEST_LINE + 1]
            lines += others
        if lines[-1] or len(lines) == 1:
            lines.append(b"")  # the file's last line has no end
        return b"\n".join(line if len(line) <= _LONGEST_LINE else _TOO_LONG for line in lines)

    def _check_is_text(self) -> None:
        try:
            codec, _ = detect(os.pread(self.descriptor, 512, 0).lstrip(b"\0"), None)
        except InvalidInput:
            codec = "binary"
        if codec not in (None, "utf-8"):
            raise Failure(
                Exit.USAGE,
                f"--follow: needs text in UTF-8 or a code page, but {self._path} is {codec.upper()}",
            )

    def read(self, lines: bytes, end: int) -> list[Piece] | None:
        """The samples of the lines from the cursor to `end`. None if they don't tell the format yet."""
        if not self._has_caught_up:
            self._until_pause(self._already_sent())
            self._has_caught_up, self._skipped_earlier = True, self.reading.skipped()
        self._feed.may_rewind = (
            not self.cursor.offset and lines.count(b"\n") <= ENOUGH_LINES and end < _HEAD_BYTES
        )
        self._feed.has_rewound = False
        pieces = self._until_pause(iter([lines]), keep=True)
        self._inconclusive_bytes = end if self._feed.has_rewound else 0
        return None if self._feed.has_rewound else pieces

    def _until_pause(self, blocks: Iterator[bytes], *, keep: bool = False) -> list[Piece]:
        self._feed.blocks = blocks
        return [piece for piece in itertools.takewhile(bool, self._pieces) if piece and keep]

    def _already_sent(self) -> Iterator[bytes]:
        """The lines that an earlier run sent, from which the reader learns the format and the columns.

        After the head, only directives such as `#Fields:` matter. Other lines come blank, which is quick
        and keeps the rows' numbers.
        """
        end, head = self.cursor.offset, bytearray()
        with open(self.descriptor, "rb", closefd=False) as file:
            file.seek(0)
            # An odd number of quotes shows a cell that goes on in the next line.
            quotes = 0
            while file.tell() < end and len(head) < _HEAD_BYTES * (1 + quotes % 2):
                if not (line := file.readline(min(_LONGEST_LINE, end - file.tell()))):
                    break
                if line.endswith(b"\n"):
                    head += line.replace(b"\0", b"")
                    quotes += line.count(b'"')
            yield bytes(head) or b"\n"
            while block := file.read(min(_BLOCK, end - file.tell())):
                block += file.readline(min(_LONGEST_LINE, end - file.tell()))
                if block.startswith(b"#") or b"\n#" in block:
                    lines = block.replace(b"\0", b"").split(b"\n")
                    yield b"\n".join(line if line.startswith(b"#") else b"" for line in lines)
                else:
                    yield b"\n" * block.count(b"\n")
