"""From bytes to lines, whatever the encoding and the line ends."""

import codecs
import copy
import io
import itertools
import re
import unicodedata
from collections import deque
from collections.abc import Iterator

from app.errors import InvalidInput, shown
from app.formats.encoding import codec_named, detect
from app.formats.stream import Readable, read_on
from app.formats.table.options import TableOptions

_CHUNK_BYTES = 1 << 16
_LONGEST_LINE = 1 << 20
# How far to read ahead for a cell that settles an ambiguous one: all of a request body of the default size.
_LOOKAHEAD = 16 << 20

_HOLE = re.compile("\0+")
_HOLE_BEFORE_LINE = re.compile("^\0+", re.MULTILINE)
_RAW_BYTES = re.compile("[\udc80-\udcff]")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950")
_MOST_GUESSES = 500  # headers tried in all of them
# What text in another code page looks like when it is read as Windows-1252: letters that Western
# languages lack, a symbol inside a word, a capital inside one, or a run of accents.
_NOT_WESTERN = re.compile(
    "[\ufffdƒˆ˜ŽžŸ‚†‡‰¤¦¨¬¯¸]"
    r"|[a-zß-ÿ][¡¢£¥§©±¹¼½¾¿¶]|[¢£¥§±³¹¼½¾¶][a-zß-ÿ]|[a-z][À-ÖØ-Þ]"
    "|[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])(?!çà|éé)[À-ÿ]{2,}(?![A-Za-zÀ-ÿ])"
)


class CodePage:
    """Bytes that aren't UTF-8 stay as they are until `repair` is asked for a cell that holds them, so the
    code page matters only if such a cell is used.
    """

    def __init__(self, options: TableOptions) -> None:
        self._options = options
        self._code_page: str | None = None
        self._guesses = 0
        self.assumed_western = False

    def repair(self, cell: str) -> str:
        """A cell as its author saw it, trimmed. Raises ValueError if its code page is unclear."""
        if cell.isascii():
            return cell.strip()
        if self._code_page or _RAW_BYTES.search(cell):
            partly_utf8 = not _RAW_BYTES.sub("", cell).isascii()
            cell = cell.encode(errors="surrogateescape").decode(self._code_page or "cp1252", "replace")
            if "\ufffd" in cell or (not self._code_page and (partly_utf8 or _NOT_WESTERN.search(cell))):
                raise ValueError(
                    f"{shown(cell)} is neither UTF-8 nor likely Windows-1252; unless it is damaged, name "
                    f"the file's code page, as in {self._options.spell('encoding', 'windows-1251')}"
                )
            self.assumed_western = not self._code_page
        return unicodedata.normalize("NFC", cell).strip()

    def reads_as(self, cell: str, wanted: str) -> bool:
        """Whether a header is the name that the user typed. A match also gives the code page away."""
        if not _RAW_BYTES.search(cell):
            return folded(cell) == folded(wanted)
        raw = cell.encode(errors="surrogateescape")
        self._guesses += 1
        if wanted.isascii() or self._guesses > _MOST_GUESSES:
            return folded(legible(cell)) == folded(wanted)
        key = folded(wanted)
        pages = [page for page in _CODE_PAGES if folded(raw.decode(page, "replace")) == key]
        if len(pages) == 1:
            self._code_page = pages[0]
        return bool(pages)


class Text(CodePage):
    """The lines of a stream, without their ends. At a pause of the stream they end, until `resume`."""

    def __init__(self, stream: Readable, options: TableOptions) -> None:
        super().__init__(options)
        self._chunks = self._decode(stream)
        self._queue: deque[str] = deque()
        self._current: Iterator[str] = iter(())
        self._given_back: list[str] = []
        self.paused = False  # whether reading, or looking ahead, has come to a pause
        self.next_number = 1

    def take(self, most: int) -> list[str]:
        """The next lines: up to `most`, and no more than one read gave. Empty at the end."""
        while not (lines := list(itertools.islice(self._current, most))):
            if not self._queue and not self._read_more():
                break
            self._current = iter(self._queue.popleft().split("\n"))
        self.next_number += len(lines)
        return lines

    def take_text(self, size: int) -> str | None:
        """The next lines as one text, of `size` characters or somewhat more. None at the end."""
        parts = ["\n".join(rest)] if (rest := list(self._current)) else []
        self.next_number += len(rest)
        while size > 0 and (self._queue or self._read_more()):
            parts.append(self._queue.popleft())
            size -= len(parts[-1]) + 1
            self.next_number += parts[-1].count("\n") + 1
        return "\n".join(parts) if parts else None

    def numbered(self) -> Iterator[tuple[int, str] | None]:
        """Each line that isn't blank, with its number. None stands for a pause."""
        while True:
            first = self.next_number
            if lines := self.take(_CHUNK_BYTES):
                yield from ((number, line) for number, line in enumerate(lines, first) if line.strip())
            elif self.resume():
                yield None
            else:
                return

    def give_back(self, lines: list[str]) -> None:
        """Have the last lines before a pause come again after it."""
        self._given_back = lines
        self.next_number -= len(lines)

    def resume(self) -> bool:
        """After the lines have ended: whether that was only a pause."""
        paused, self.paused = self.paused, False
        self._current, self._given_back = iter(self._given_back), []
        return paused

    def skip_to(self, number: int) -> None:
        while self.next_number < number and self.take(number - self.next_number):
            pass

    def ahead(self) -> Iterator[str]:
        """The next lines, as far as is reasonable to hold, without using them up."""
        yield from copy.copy(self._current)
        size = index = 0
        while size < _LOOKAHEAD and (index < len(self._queue) or self._read_more()):
            yield from self._queue[index].split("\n")
            size += len(self._queue[index]) + 1
            index += 1

    def _read_more(self) -> bool:
        for chunk in () if self.paused else self._chunks:
            if chunk is None:
                self.paused = True
                break
            self._queue.append(chunk)
            return True
        return False

    def _unread_row(self) -> int:
        """The number of the first line that has yet to be decoded. It is slow, and only errors need it."""
        queued = sum(chunk.count("\n") + 1 for chunk in self._queue)
        return self.next_number + len(list(copy.copy(self._current))) + queued

    def _decode(self, stream: Readable) -> Iterator[str | None]:
        """Runs of whole lines, and None for each pause."""
        option = self._options.spell("encoding")
        declared = self._options.encoding and codec_named(self._options.encoding, option)
        data = read_on(stream, _CHUNK_BYTES)
        codec, mark = detect(data, declared)
        decoder = codecs.getincrementaldecoder(codec or "utf-8")("strict" if codec else "surrogateescape")
        newlines = io.IncrementalNewlineDecoder(None, translate=True)
        data, rest = data[mark:], ""
        while True:
            try:
                decoded = decoder.decode(data, not data)
            except UnicodeError as error:
                row = self._unread_row()
                if isinstance(error, UnicodeDecodeError):
                    row += error.object[: error.start].decode(codec or "utf-8", "ignore").count("\n")
                raise InvalidInput(
                    f"row {row}: is not valid {str(codec).upper()}; "
                    f"the file is damaged, or needs another {option}"
                ) from None
            # Joining marked files leaves marks in the middle, and on DOS a Ctrl-Z at the end.
            text = rest + newlines.decode(decoded, not data).replace("\ufeff", "").replace("\x1a", "")
            if "\0" in text and self._options.choice("bad_rows") == "skip":
                # A crash or a truncation leaves a hole in a log. Within a line, it spoils that cell.
                text = _HOLE.sub("\ufffd", _HOLE_BEFORE_LINE.sub("", text))
            elif "\0" in text:
                row = self._unread_row() + text.count("\n", 0, text.index("\0"))
                raise InvalidInput(
                    f"row {row}: holds a zero byte; expected text, or {option} for UTF-16, "
                    f"or {self._options.spell('bad_rows', 'skip')} for a damaged file"
                )
            whole, newline, rest = text.rpartition("\n")
            if newline:
                yield whole
            if len(rest) > _LONGEST_LINE:
                row = self._unread_row()
                raise InvalidInput(f"row {row}: is over {_LONGEST_LINE} characters; expected one row a line")
            if not data:
                break
            while (more := stream.read(_CHUNK_BYTES)) is None:
                yield None
            data = more
        if rest:
            yield rest


def legible(cell: str) -> str:
    """A best guess at a cell, for messages and for cells in which letters don't matter."""
    if _RAW_BYTES.search(cell):
        cell = cell.encode(errors="surrogateescape").decode("cp1252", "replace")
    return cell.strip()


def folded(name: str) -> str:
    """A header without case, spaces and underscores: timeStamp is `Time stamp`."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
