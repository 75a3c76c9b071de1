"""Whatever happens to a push, going on as it says stores each value once."""

import contextlib
import os
import pty
import re
import signal
import subprocess
import threading

import pytest

from tests.cli.test_push import summary
from tests.support.processes import OGIVE, clean_env

ROWS = 3000
NUMBERS = "".join(f"{number}\n" for number in range(1, ROWS + 1))
ALL = [({}, ROWS, ROWS * (ROWS + 1) / 2)]
FULL = b'{"error": {"code": "max_series", "message": "too many series"}}'


@pytest.fixture
def command(name):
    return ["push", "--name", name, "--batch-bytes", "6000"]


def account(text):
    """The number of values said to be stored, and the flags to go on with."""
    values, row = re.search(
        r"Stored ([\d,]+) values: everything up to and including row (\d+)", text
    ).groups()
    assert values.replace(",", "") == row
    return int(row), re.search(r"--resume \S+", text)[0].split()


def test_lost_replies_and_outages_count_nothing_twice(ogive, server, proxy, name, command):
    def handle(number, forward):
        answer = forward()
        return {1: None, 3: (503, b""), 4: None}.get(number, answer)

    result = ogive(*command, "--url", proxy(handle), "--retry-for", "10m", stdin=NUMBERS)
    assert result.out == f"Stored 3,000 values in {name}.\n"
    assert summary(server, name) == ALL


@pytest.mark.parametrize("applied", [False, True])
def test_resume_after_a_batch_in_doubt(ogive, server, proxy, name, command, applied):
    def handle(number, forward):
        answer = forward() if number < 3 or applied else None
        return answer if number < 3 else None

    stopped = ogive(*command, "--url", proxy(handle), "--retry-for", "0", stdin=NUMBERS)
    stored, resume = account(stopped.err)
    in_doubt = int(re.search(r"The next ([\d,]+) values", stopped.err)[1].replace(",", ""))
    assert stopped.code == 5 and server.count(name) == stored + applied * in_doubt

    changed = ogive(*command, *resume, stdin=NUMBERS.replace("5", "6", 1))
    assert changed.code == 2 and "differ" in changed.err
    resumed = ogive(*command, *resume, stdin=NUMBERS)
    assert f"({stored + applied * in_doubt:,} of them by an earlier run)" in resumed.out
    assert summary(server, name) == ALL


def test_resume_after_a_refusal(ogive, server, proxy, name, command):
    url = proxy(lambda number, forward: forward() if number < 2 else (400, FULL))
    stopped = ogive(*command, "--url", url, stdin=NUMBERS)
    stored, resume = account(stopped.err)
    assert stopped.code == 4 and "too many series" in stopped.err and "Nothing after that" in stopped.err
    assert server.count(name) == stored
    assert ogive(*command, *resume, stdin=NUMBERS).code == 0
    assert summary(server, name) == ALL


def test_resume_after_mending_a_pipe(ogive, server, name):
    numbers = "".join(f"{number}\n" for number in range(1, 50_000))
    command = ["push", "--name", name, "--batch-bytes", "150000"]
    stopped = ogive(*command, stdin=numbers + "oops\n")
    stored, resume = account(stopped.err)
    assert stopped.code == 4 and server.count(name) == stored
    assert ogive(*command, *resume, stdin=numbers + "50000\n").code == 0
    assert summary(server, name) == [({}, 50_000, 50_000 * 50_001 / 2)]


def test_only_a_key_makes_a_second_push_a_repeat(ogive, server, name):
    for flags in ([], [], ["--key", name], ["--key", name]):
        assert ogive("push", "--name", name, *flags, stdin="5\n").code == 0
    assert server.count(name) == 3
    other = ogive("push", "--name", name, "--key", name, stdin="6\n")
    assert other.code == 2 and "other data" in other.err


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_on_a_terminal(ogive, server, proxy, name, command, tmp_path, stop):
    waiting, done = threading.Event(), threading.Event()

    def handle(number, forward):
        answer = forward()
        if number < 2:
            return answer
        waiting.set()
        done.wait(120)

    (tmp_path / "numbers").write_text(NUMBERS)
    screen, terminal = pty.openpty()
    arguments = [*OGIVE, *command, "numbers", "--url", proxy(handle)]
    # A background job inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    shown = bytearray()

    def watch():
        """The progress bar is redrawn all the time, and would block on a terminal that nobody reads."""
        with contextlib.suppress(OSError):
            while data := os.read(screen, 4096):
                shown.extend(data)

    with subprocess.Popen(arguments, stderr=terminal, env=clean_env(TERM="xterm", COLUMNS="80")) as process:
        signal.signal(signal.SIGINT, inherited)
        os.close(terminal)
        (watcher := threading.Thread(target=watch)).start()
        has_waited = waiting.wait(120)
        process.send_signal(stop)
        watcher.join()
    done.set()
    os.close(screen)
    assert has_waited and process.returncode == 130 and b"Sending" in shown and b"100%" in shown
    assert ogive(*command, "numbers", *account(shown.decode())[1]).code == 0
    assert summary(server, name) == ALL
