"""All the inputs of one push, as batches. The same inputs, options and pauses give the same batches."""

import contextlib
import marshal
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

from app.cli.push.pipe import Pause, Pipe
from app.cli.push.preview import Preview
from app.cli.push.reading import Reading
from app.cli.push.source import File, Piece, opened, title
from app.formats.table import TableOptions


class Inputs:
    """`pauses` are the offsets at which a lone pipe is to pause; with None, it pauses when it is slow."""

    def __init__(
        self,
        paths: list[str],
        options: TableOptions,
        batch_bytes: int,
        pauses: Sequence[int] | None = (),
        preview: Preview | None = None,
    ) -> None:
        self._paths = paths
        self._options = options
        self._batch_bytes = batch_bytes
        self._pauses = pauses if len(paths) == 1 else ()
        self._preview = preview
        self._pipe: Pipe | None = None
        self._reading: Reading | None = None
        # Of the inputs that have been read to their end.
        self._skipped: Counter[str] = Counter()
        self._notes: list[str] = []

    @property
    def latest_pause(self) -> int:
        return self._pipe.latest_pause if self._pipe else 0

    def notes(self) -> list[str]:
        return list(dict.fromkeys(self._notes + (self._reading.notes() if self._reading else [])))

    def skipped(self) -> Counter[str]:
        return self._skipped + (self._reading.skipped() if self._reading else Counter())

    def batches(self, advance: Callable[[int], None]) -> Iterator[Piece | Pause]:
        """Read the inputs from the start. Raises Failure."""
        self._skipped, self._notes, self._reading = Counter(), [], None
        for path in self._paths:
            self._skipped, self._notes = self.skipped(), self.notes()
            with opened(path) as file:
                self._pipe = pipe = (
                    None
                    if file.seekable() and not file.isatty()
                    else Pipe(file.fileno(), path, advance, self._pauses)
                )
                stream = pipe or File(file, path, advance)
                self._reading = Reading(stream, path, self._options, self._batch_bytes, self._preview)
                for batch in _joined(self._reading, title(path), self._batch_bytes):
                    if batch:
                        yield batch
                    elif pipe and pipe.pause.offset:
                        yield pipe.pause


def _joined(pieces: Iterable[Piece | None], name: str, most_bytes: int) -> Iterator[Piece | None]:
    body, values, end = bytearray(), 0, ""
    for piece in pieces:
        if values and (piece is None or len(body) + len(piece.body) > most_bytes):
            yield Piece(bytes(body), values, f"{end} of {name}")
            body, values = bytearray(), 0
        if piece is None:
            yield None
        else:
            body += piece.body
            values, end = values + piece.values, piece.end
    if values:
        yield Piece(bytes(body), values, f"{end} of {name}")


class Spool:
    """Keeps checked batches in a temporary file, so that an input is read once and sent as it was."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = tempfile.SpooledTemporaryFile(1 << 20)  # noqa: SIM115
        self._batches = 0
        self.size = 0

    @property
    def is_whole(self) -> bool:
        """False if there was no room for it. The input must then be read again."""
        return self._file is not None

    def add(self, batch: Piece) -> None:
        try:
            if self._file:
                self._file.write(marshal.dumps(tuple(batch)))
                self._file.flush()
        except OSError:
            self.close()
        self._batches += 1
        self.size += len(batch.body)

    def batches(self, advance: Callable[[int], None]) -> Iterator[Piece]:
        assert self._file
        self._file.seek(0)
        for _ in range(self._batches):
            batch = Piece(*marshal.load(self._file))
            advance(len(batch.body))
            yield batch

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None
