"""`--follow`: sends a growing file's lines once each, across rotation, truncation and restarts.

Each run of lines is one request. Its bounds go to disk before it is sent, so a run that is started after a
crash makes the same request with the same key, and the server stores it at most once.
"""

import contextlib
import itertools
import os
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from platformdirs import user_state_path

from app.cli.client import Client, Refused, Unreachable
from app.cli.exits import Exit, Failure
from app.cli.output import say
from app.cli.push.cursors import Cursor, CursorFile, fingerprint
from app.cli.push.report import Report
from app.cli.push.rotation import candidates, is_rotated
from app.cli.push.source import Piece, unreadable
from app.cli.push.tail import Tail
from app.formats.table import TableOptions

_POLL_SECONDS = 0.25
# Some of a server's workers write to the old file for a while after a rotation.
_GRACE_SECONDS = 5.0
# The server's default for how long it remembers a key, less a margin.
_KEY_LIFETIME = 23 * 3600


class Sender:
    """Makes the requests of all the files that are followed."""

    def __init__(self, client: Client, patience: float, report: Report) -> None:
        self._client = client
        self._patience = patience
        self.report = report
        self.values = 0

    def send(self, pieces: list[Piece], key: str, *, is_repeat: bool, forget: Callable[[], None]) -> None:
        """Raises Failure. `forget` is called first if the server is known not to have the request."""
        maybe_stored, has_waited = is_repeat, False

        def on_retry(error: Unreachable) -> None:
            nonlocal maybe_stored, has_waited
            maybe_stored |= error.sent
            if not has_waited:
                has_waited = True
                say(f"Trying again, as {error}.")

        try:
            answer = self._client.write(
                b"".join(piece.body for piece in pieces), key, self._patience, on_retry
            )
        except Failure as failure:
            # These very lines were stored, by a run with other flags.
            if isinstance(failure, Refused) and failure.code == "idempotency_conflict":
                return
            if not maybe_stored and not (isinstance(failure, Unreachable) and failure.sent):
                forget()
            if isinstance(failure, Refused) and failure.code == "max_body_bytes":
                failure.advice.append("Try a smaller --batch-bytes.")
            raise
        self.report.answer(answer)
        if not (is_repeat and answer["replayed"]):
            self.values += sum(piece.values for piece in pieces)


class Follower:
    """Follows one path: the file that is there now, and those that were until they have gone quiet."""

    def __init__(
        self, path: str, options: TableOptions, cursors: CursorFile, sender: Sender, batch_bytes: int
    ) -> None:
        self._path = path
        self._options = options
        self._cursors = cursors
        self._sender = sender
        self._run_bytes = batch_bytes // 4  # as samples, short lines grow several times
        self._tails: list[Tail] = []
        self._skipped: Counter[str] = Counter()
        self._has_opened = False
        self._lost = cursors.load()  # cursors whose file has to be looked for

    def skipped(self) -> Counter[str]:
        return sum((tail.skipped() for tail in self._tails), self._skipped)

    def notes(self) -> list[str]:
        return [note for tail in self._tails[-1:] for note in tail.reading.notes()]

    def close(self) -> None:
        for tail in self._tails:
            os.close(tail.descriptor)

    def step(self) -> bool:
        """Send a run of lines from each file that has one. Says whether more may be waiting."""
        try:
            current = self._reopen()
            has_more = False
            for tail in list(self._tails):
                is_over = current not in (None, tail) and self._has_gone_quiet(tail, current)
                has_more |= self._send_run(tail, last=is_over)
                if is_over and tail.next_end(self._run_bytes, last=True) == tail.cursor.offset:
                    self._drop(tail)
                    self._save()
            return has_more
        except OSError as error:
            raise unreadable(self._path, error) from None

    def _has_gone_quiet(self, old: Tail, current: Tail | None) -> bool:
        """The grace period starts once the new file has lines, as the writer may use the old until then."""
        old.next_end(1, last=False)  # notices any growth
        has_switched = current is not None and os.fstat(current.descriptor).st_size > 0
        if not has_switched:
            old.grew_at = time.monotonic()
        return time.monotonic() - old.grew_at > _GRACE_SECONDS

    def _reopen(self) -> Tail | None:
        """Notice rotations and truncations, and return the tail of the file that is now at the path."""
        for tail in list(self._tails):
            if not tail.cursor.fits(tail.descriptor) or self._was_replaced(tail):
                self._lost.append(tail.cursor)
                self._drop(tail)
        while self._lost:
            self._find(self._lost.pop(0))
        try:
            descriptor = os.open(self._path, os.O_RDONLY | os.O_NONBLOCK)
        except (FileNotFoundError, PermissionError):
            if not self._has_opened:
                raise
            return None  # a rotation has yet to create the new file, or to give it its owner
        self._has_opened = True
        inode = os.fstat(descriptor).st_ino
        if known := next((tail for tail in self._tails if tail.cursor.inode == inode), None):
            os.close(descriptor)
            return known
        self._tails.append(Tail(descriptor, Cursor(inode), self._path, self._options))
        self._save()
        return self._tails[-1]

    def _was_replaced(self, tail: Tail) -> bool:
        """Whether the file is gone for a longer copy of itself, as after rsync or an editor."""
        if not tail.cursor.end or os.fstat(tail.descriptor).st_nlink:
            return False
        try:
            with open(self._path, "rb") as file:
                return tail.cursor.fits(file.fileno())
        except (FileNotFoundError, PermissionError):
            return False

    def _find(self, cursor: Cursor) -> None:
        """Go on with the cursor's file under its new name, or with a copy from before its truncation."""
        for path in candidates(self._path, cursor, {tail.cursor.inode for tail in self._tails}):
            with contextlib.suppress(OSError):
                descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
                if cursor.fits(descriptor):
                    cursor.inode = os.fstat(descriptor).st_ino
                    self._tails.append(Tail(descriptor, cursor, path, self._options))
                    return
                os.close(descriptor)
        if cursor.end:
            say(
                f"{self._path} was truncated or replaced, and no plain copy of it is in its folder. "
                "Any lines that it got just before are not sent."
            )

    def _send_run(self, tail: Tail, *, last: bool) -> bool:
        cursor = tail.cursor
        is_repeat = cursor.end > cursor.offset
        end = cursor.end if is_repeat else tail.next_end(self._run_bytes, last=last)
        if end == cursor.offset:
            return False
        before = cursor.end, cursor.fingerprint
        status = os.fstat(tail.descriptor)
        was_behind = status.st_size - cursor.offset > self._run_bytes
        mark, lines = fingerprint(tail.descriptor, end), tail.lines(end)
        if (
            status.st_size < end
            or not cursor.fits(tail.descriptor)
            or mark != fingerprint(tail.descriptor, end)
        ):
            return True  # it was truncated meanwhile
        if not is_repeat:
            cursor.modified = status.st_mtime_ns
        if (pieces := tail.read(lines, end)) is None and not is_repeat:
            return was_behind

        def forget() -> None:
            cursor.end, cursor.fingerprint = before
            self._save()

        if pieces is None:
            raise Failure(Exit.USAGE, f"--follow: with these flags, {self._path} no longer reads as it did")
        if is_repeat and time.time() - cursor.sent_at > _KEY_LIFETIME:
            say(f"The last lines sent from {self._path} were not confirmed, too long ago to try again.")
        elif pieces:
            if not is_repeat:
                cursor.end, cursor.fingerprint, cursor.sent_at = end, mark, time.time()
                self._save()
            self._sender.send(
                pieces, f"follow-{cursor.id}-{cursor.offset}", is_repeat=is_repeat, forget=forget
            )
        cursor.offset, cursor.end, cursor.fingerprint = end, end, mark
        self._save()
        return is_repeat or was_behind

    def _drop(self, tail: Tail) -> None:
        self._skipped += tail.skipped()
        self._tails.remove(tail)
        os.close(tail.descriptor)

    def _save(self) -> None:
        self._cursors.save([tail.cursor for tail in self._tails] + self._lost)


def follow_files(
    paths: list[str],
    options: TableOptions,
    client: Client,
    report: Report,
    key: str | None,
    folder: Path | None,
    patience: float,
    batch_bytes: int,
) -> None:
    """Until it is interrupted, or raises Failure."""
    for path, log in itertools.permutations(paths, 2):
        if is_rotated(path, log):
            raise Failure(
                Exit.USAGE,
                f"--follow: {path} looks like {log} after a rotation, so lines would count twice; "
                f"follow {log} alone, and push older files without --follow",
            )
    # A cursor belongs to the flags that say where the values go. Those that say how to read them may
    # change between runs.
    destination = client.url, options.name, options.name_column, sorted(options.label), sorted(options.where)
    sender, followers = Sender(client, patience, report), []
    with contextlib.ExitStack() as stack:
        for path in paths:
            cursors = CursorFile(
                folder or user_state_path("ogive") / "follow", path, key or ascii(destination)
            )
            stack.callback(cursors.close)
            followers.append(Follower(path, options, cursors, sender, batch_bytes))
            stack.callback(followers[-1].close)
        try:
            _poll(followers, report)
        except Failure as failure:
            failure.advice.append("The same command goes on from here, and counts nothing twice.")
            raise
        except KeyboardInterrupt:
            report.note((note for follower in followers for note in follower.notes()), last=True)
            skipped = sum((follower.skipped() for follower in followers), Counter[str]())
            report.summary("Stored", sender.values, options.name, 0, skipped)


def _poll(followers: list[Follower], report: Report) -> NoReturn:
    while True:
        has_more = [follower.step() for follower in followers]
        report.note(note for follower in followers for note in follower.notes())
        if not any(has_more):
            time.sleep(_POLL_SECONDS)
