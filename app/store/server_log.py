"""The embedded server's output: copied to store.log, and kept in memory to explain why the server ended."""

import contextlib
import re
import threading
from collections import deque
from pathlib import Path
from typing import IO

FILE = "store.log"
_LARGEST_FILE = 1 << 20
_LINES_KEPT = 50
# A child that rewrites the append-only file can outlive the server, and keeps the pipe open.
_DRAIN_TIMEOUT = 2.0
# Process id, role, date, time and a mark of severity.
_LINE_PREFIX = re.compile(r"^\d+:\w \d+ \w+ \d+ [\d:.]+ \S ")


class ServerLog:
    """The server writes to a pipe, since on a full disk its last words would not reach a file."""

    def __init__(self, pipe: IO[bytes], directory: Path) -> None:
        self._path = directory / FILE
        self._lines: deque[str] = deque(maxlen=_LINES_KEPT)
        self._reader = threading.Thread(target=self._copy, args=(pipe,), daemon=True)
        self._reader.start()

    def last_lines(self) -> list[str]:
        """Call this once the server has ended."""
        self._reader.join(_DRAIN_TIMEOUT)
        return list(self._lines.copy())

    def _copy(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                if text := _LINE_PREFIX.sub("", line.decode(errors="replace")).strip():
                    self._lines.append(text)
                with contextlib.suppress(OSError):
                    if self._path.exists() and self._path.stat().st_size > _LARGEST_FILE:
                        self._path.replace(self._path.with_name(f"{FILE}.1"))
                    with open(self._path, "ab") as file:
                        file.write(line)


def refused_command(directory: Path) -> bytes | None:
    """The command in the append-only file that the server did not know, if that ended its last start."""
    with contextlib.suppress(FileNotFoundError):
        for line in (directory / FILE).read_bytes().splitlines()[-1:]:
            if found := re.search(rb"[Uu]nknown command '(\w+)'", line):
                return found[1]
    return None
