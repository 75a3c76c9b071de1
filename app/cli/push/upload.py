"""Sends batches so that each is stored once, and knows at any moment how far it got."""

import hashlib
import re
import secrets
from collections.abc import Callable, Iterable
from typing import NamedTuple

from app.cli.client import Client, Refused, Unreachable
from app.cli.exits import Exit, Failure
from app.cli.output import counted
from app.cli.push.source import Piece
from app.errors import shown

_TOKEN = re.compile(r"([0-9a-f]{20})-([0-9]{1,12})-([0-9a-f]{10})(-u)?")


class _Stored(NamedTuple):
    """What the server has confirmed. Replaced whole, so that an interrupt can't find it half updated."""

    batches: int = 0
    checksum: str = "0" * 10  # of those batches
    values: int = 0
    end: str = ""

    def after(self, batch: Piece) -> "_Stored":
        checksum = hashlib.sha256(self.checksum.encode() + batch.body).hexdigest()[:10]
        return _Stored(self.batches + 1, checksum, self.values + batch.values, batch.end)


class Upload:
    """A batch's Idempotency-Key is the id of the upload and the batch's number.

    The id is random unless the user gives a key: the same numbers, pushed twice on purpose, count twice.
    """

    def __init__(self, key: str | None, resume: str | None) -> None:
        self._id = hashlib.sha256(key.encode()).hexdigest()[:20] if key else secrets.token_hex(10)
        self._has_key = bool(key)
        self._resume = resume
        self._earlier = self._stored = _Stored()
        # The number of a batch that was sent, and neither confirmed nor refused.
        self._in_doubt: int | None = None
        self._sending: Piece | None = None
        self.already_stored = 0
        self.all_time_only = 0
        if resume is not None:
            if not (found := _TOKEN.fullmatch(resume.strip())):
                raise Failure(
                    Exit.USAGE, f"--resume: expected what a stopped push printed, got {shown(resume)}"
                )
            self._id, self._earlier = found[1], _Stored(int(found[2]), found[3])
            self._in_doubt = self._earlier.batches if found[4] else None

    @property
    def values(self) -> int:
        return self._stored.values

    def send(
        self, batches: Iterable[Piece], client: Client, patience: float, show: Callable[[str], None]
    ) -> None:
        """Raises Failure. `show` is told how things stand."""
        for batch in batches:
            stored = self._stored.after(batch)
            if stored.batches > self._earlier.batches:
                self._send(batch, client, patience, show)
            elif stored.batches == self._earlier.batches and stored.checksum != self._earlier.checksum:
                break
            else:
                self.already_stored += batch.values
            self._stored = stored
            show(f"{counted(stored.values, 'value')} stored")
        if self._stored.batches < self._earlier.batches:
            raise Failure(
                Exit.USAGE,
                "--resume: the input or the flags differ from those of the part that was stored",
            )

    def _send(self, batch: Piece, client: Client, patience: float, show: Callable[[str], None]) -> None:
        number = self._stored.batches
        maybe_stored = self._in_doubt == number

        def on_retry(error: Unreachable) -> None:
            nonlocal maybe_stored
            maybe_stored |= error.sent
            show("no answer yet; trying again")

        self._in_doubt, self._sending = number, batch
        try:
            answer = client.write(batch.body, f"push-{self._id}-{number}", patience, on_retry)
        except Failure as failure:
            if not maybe_stored and not (isinstance(failure, Unreachable) and failure.sent):
                self._in_doubt = None
            if isinstance(failure, Refused):
                raise self._explained(failure, batch) from None
            raise
        self.all_time_only += answer.get("all_time_only", 0)
        # A replay of this run's own attempt is news to the user.
        if answer["replayed"] and (self._resume or self._has_key):
            self.already_stored += batch.values

    def _explained(self, refusal: Refused, batch: Piece) -> Failure:
        if refusal.code == "idempotency_conflict":
            flag = "--resume" if self._resume else "--key"
            return Failure(
                Exit.USAGE,
                f"{flag}: an earlier push stored other data in place of the batch up to {batch.end}",
            )
        if refusal.exit_code is not Exit.BAD_INPUT:
            return refusal
        advice = ["Try a smaller --batch-bytes."] if refusal.code == "max_body_bytes" else []
        return Failure(Exit.BAD_INPUT, f"the server refused the batch up to {batch.end}: {refusal}", *advice)

    def account(self) -> list[str]:
        """What was stored, and how to go on, after a stop."""
        stored = self._stored
        if stored.batches < self._earlier.batches:
            return [f"This run stored nothing. The stopped push still goes on with --resume {self._resume}"]
        in_doubt = self._in_doubt == stored.batches
        if not stored.batches and not in_doubt:
            return ["This run stored nothing." if self._has_key else "Nothing was stored."]
        lines = [
            f"Stored {counted(stored.values, 'value')}: everything up to and including {stored.end}."
            if stored.batches
            else "No values are confirmed as stored."
        ]
        if not in_doubt:
            lines.append("Nothing after that was stored.")
        elif self._sending and self._sending.end != stored.end:
            lines.append(
                f"The next {counted(self._sending.values, 'value')}, up to {self._sending.end}, were "
                "sent but not confirmed: the server has all of them or none."
            )
        else:
            lines.append("The next batch was sent but not confirmed: the server has all of it or none.")
        token = f"{self._id}-{stored.batches}-{stored.checksum}{'-u' if in_doubt else ''}"
        when = " within 24 hours" if in_doubt else ""
        return [*lines, f"To go on and count nothing twice, run the same command{when} with --resume {token}"]
