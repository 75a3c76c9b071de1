"""The workers of one server ask each other for their own metrics.

Workers share a port and Prometheus keeps its connection, so one worker has to answer for them all.
Each has an inbox, a datagram socket that the supervisor keeps open across restarts. A question is
one end of a new socket pair, sent to the inbox; the worker writes its report there and closes it.
"""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence
from typing import NamedTuple

# How long a worker waits for the one that asked to take its report.
_SEND_TIMEOUT = 5.0
_READ_BYTES = 1 << 16


class Inbox(NamedTuple):
    receiving: socket.socket
    sending: socket.socket


def new_inbox() -> Inbox:
    return Inbox(*socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM))


class Peers:
    """The other workers, as worker `number` sees them. It answers them with `report()` from now on."""

    def __init__(self, inboxes: Sequence[Inbox], number: int, report: Callable[[], bytes]) -> None:
        self._own = inboxes[number].receiving
        self._others = {other: inbox.sending for other, inbox in enumerate(inboxes) if other != number}
        self._report = report
        self._answers: set[asyncio.Task[None]] = set()
        for end in (self._own, *self._others.values()):
            end.setblocking(False)
        asyncio.get_running_loop().add_reader(self._own, self._take_question)

    async def reports(self, timeout: float) -> dict[int, bytes]:
        """By worker. The report of one that didn't answer in time is empty or cut short."""
        answers = await asyncio.gather(*(_ask(inbox, timeout) for inbox in self._others.values()))
        return dict(zip(self._others, answers, strict=True))

    def _take_question(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for descriptor in socket.recv_fds(self._own, 1, 1)[1]:
                task = asyncio.create_task(self._answer(socket.socket(fileno=descriptor)))
                self._answers.add(task)
                task.add_done_callback(self._answers.discard)

    async def _answer(self, asker: socket.socket) -> None:
        asker.setblocking(False)
        with asker, contextlib.suppress(OSError):  # it may have stopped waiting
            async with asyncio.timeout(_SEND_TIMEOUT):
                await asyncio.get_running_loop().sock_sendall(asker, self._report())


async def _ask(inbox: socket.socket, timeout: float) -> bytes:
    report = b""
    with contextlib.suppress(OSError):  # a time-out, or a full inbox
        ours, theirs = socket.socketpair()
        with ours:
            with theirs:
                socket.send_fds(inbox, [b"?"], [theirs.fileno()])
            ours.setblocking(False)
            async with asyncio.timeout(timeout):
                while piece := await asyncio.get_running_loop().sock_recv(ours, _READ_BYTES):
                    report += piece
    return report
