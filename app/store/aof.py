"""Finding damage in the embedded store's append-only files, and cutting it off.

The files hold the commands that the store ran, as a client would send them. Skipping some could count samples
twice. Stopping before a command or a transaction gives a state that the store once had, so repair does that.
"""

import errno
import mmap
import os
import re
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from app.fsync import sync_folder

FOLDER = "appendonlydir"
_ARRAY = re.compile(rb"\*([1-9][0-9]{0,9})\r\n")
_BULK = re.compile(rb"\$([0-9]{1,10})\r\n")
_COMMAND_START = re.compile(rb"\*[1-9][0-9]{0,9}\r\n\$[0-9]{1,2}\r\n([A-Za-z]+)\r\n")
# A crash can leave stale blocks where its last write should be. More than this is some other accident.
_LONGEST_GARBAGE = 1 << 20
_CHUNK = 1 << 20


@dataclass(frozen=True, slots=True)
class Damage:
    path: Path
    offset: int  # all before it is sound
    later_files: list[Path]
    # What a crash left at the very end, with no whole command after it. None for damage in the middle.
    tail: str | None

    @property
    def bytes_lost(self) -> int:
        return sum(path.stat().st_size for path in (self.path, *self.later_files)) - self.offset


def ends_cleanly(directory: Path) -> bool:
    """A quick look at the last bytes. The server would load a last value that ends in zeros unawares."""
    for path in _command_files(directory)[-1:]:
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - 2, 0))
            return file.read() in (b"", b"\r\n")
    return True


def find_damage(directory: Path, unknown_command: bytes | None = None) -> Damage | None:
    """The first damage. Only the server knows which commands exist, so pass on one that it has refused."""
    paths = [path for path in _command_files(directory) if path.stat().st_size]
    for number, path in enumerate(paths, 1):
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            end = _end_before_zeros(data)
            sound, stopped = _read_commands(data, end, unknown_command)
            if sound < len(data):
                later = paths[number:]
                return Damage(
                    path, sound, later, None if later else _describe_tail(data, sound, stopped, end)
                )
    return None


def cut(directory: Path, damage: Damage) -> str:
    """Keep a copy, cut off the damage and all that follows it, and return a sentence that says so."""
    copies = directory / "damaged" / time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
    while copies.exists():
        copies = copies.with_name(copies.name + "+")
    copies.mkdir(parents=True)
    lost = damage.bytes_lost
    cuts = [(damage.path, damage.offset), *((path, 0) for path in damage.later_files)]
    try:
        for path, offset in cuts:
            _keep_copy(path, offset, copies)
    except OSError:
        shutil.rmtree(copies)
        raise
    for folder in (copies, copies.parent, directory):
        sync_folder(folder)
    # Last file first, so that an interruption leaves the damage in place to be found again.
    for path, offset in reversed(cuts):
        with open(path, "r+b") as file:
            file.truncate(offset)
            os.fsync(file.fileno())
    what = damage.tail or "the damage and all that was written after it"
    return f"cut {lost} bytes ({what}) from {damage.path} at byte {damage.offset}; a copy is in {copies}"


def _keep_copy(path: Path, offset: int, folder: Path) -> None:
    """The whole file or, on a disk with no room for that, the part that is to be cut off."""
    try:
        _copy(path, 0, folder / path.name)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        (folder / path.name).unlink(missing_ok=True)
        _copy(path, offset, folder / f"{path.name}.from-byte-{offset}")


def _copy(path: Path, offset: int, target: Path) -> None:
    with open(path, "rb") as source, open(target, "xb") as copy:
        source.seek(offset)
        shutil.copyfileobj(source, copy, _CHUNK)
        copy.flush()
        os.fsync(copy.fileno())


def _command_files(directory: Path) -> list[Path]:
    """The manifest's incremental files, oldest first. The snapshot that they follow has its own checksum."""
    try:
        manifest = (directory / FOLDER / "appendonly.aof.manifest").read_text(errors="replace")
    except FileNotFoundError:
        return []
    names = re.findall(r"^file ([\w.]+) .*\btype i\b", manifest, re.MULTILINE)
    return [path for name in names if (path := directory / FOLDER / name).is_file()]


def _end_before_zeros(data: mmap.mmap) -> int:
    for end in range(len(data), 0, -_CHUNK):
        start = max(end - _CHUNK, 0)
        if kept := len(data[start:end].rstrip(b"\0")):
            return start + kept
    return 0


def _read_commands(data: mmap.mmap, end: int, unknown_command: bytes | None) -> tuple[int, int]:
    """Where the last whole command or transaction ends, and where the first unreadable command begins."""
    sound = position = 0
    in_transaction = False
    while start := _COMMAND_START.match(data, position, end):
        following = _skip_command(data, position, end)
        if following is None or following > end or start[1] == unknown_command:
            break
        position = following
        if (name := start[1].upper()) in (b"MULTI", b"EXEC"):
            in_transaction = name == b"MULTI"
        if not in_transaction:
            sound = position
    return sound, position


def _skip_command(data: mmap.mmap, position: int, end: int) -> int | None:
    """Where the command ends: past `end` if it is unfinished, and None if it is malformed."""
    if not (header := _ARRAY.match(data, position, end)):
        return None
    position = header.end()
    for _ in range(int(header[1])):
        if not (bulk := _BULK.match(data, min(position, end), end)):
            # The longest header of an argument is 13 bytes, so with less left it may be unfinished.
            return end + 1 if end - position < 13 else None
        position = bulk.end() + int(bulk[1]) + 2
    if position == end and data[end - 2 : end] != b"\r\n":
        return end + 1
    return position


def _describe_tail(data: mmap.mmap, sound: int, stopped: int, end: int) -> str | None:
    """None unless what follows the sound part can be put down to a crash."""
    # A damaged length makes a command seem to run past the end too, but then whole commands lie within it.
    for start in _COMMAND_START.finditer(data, stopped, end):
        if (_skip_command(data, start.start(), end) or end + 1) <= end:
            return None
    if end - stopped > _LONGEST_GARBAGE and _skip_command(data, stopped, end) is None:
        return None
    parts = ["an unfinished write"] * (sound < end) + ["zeros"] * (end < len(data))
    return " and ".join(parts)
