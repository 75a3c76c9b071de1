"""The embedded store after a power cut, with damaged files, on a full disk and at its memory limit."""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import redis

from app.errors import StartupError
from app.store import aof, embedded
from app.store.embedded import EmbeddedStore
from app.store.memory_limit import available_memory
from tests.support.processes import Ogive, wait_until

PAIR = "redis.call('SET', KEYS[1], ARGV[1]) redis.call('SET', KEYS[2], ARGV[1])"


@contextlib.contextmanager
def opened(directory, *limit):
    with EmbeddedStore(directory, *limit) as store, redis.Redis(unix_socket_path=store.socket) as client:
        yield client


def keys_in(directory):
    with opened(directory) as client:
        return b"".join(sorted(client.keys())).decode()


def log_file(directory):
    return max(directory.glob("appendonlydir/*.incr.aof"))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A store with a; then b and c in one transaction; then d. Also the file's size after each write."""
    directory, sizes = tmp_path_factory.mktemp("original"), []
    with opened(directory) as client:
        for command in (
            ("SET", "a", "A" * 50),
            ("EVAL", PAIR, 2, "b", "c", "B" * 50),
            ("SET", "d", "D" * 50),
        ):
            client.execute_command(*command)
            sizes.append(log_file(directory).stat().st_size)
    return directory, sizes


@pytest.fixture
def store(original, tmp_path):
    return Path(shutil.copytree(original[0], tmp_path / "my data"))


@pytest.mark.parametrize(
    ("damage", "survivors", "words"),
    [
        (lambda data: data + bytes(4096), "abcd", "(zeros)"),
        (lambda data: data[:-20], "abc", "(an unfinished write)"),
        (lambda data: data[:-20] + bytes(20), "abc", "(an unfinished write and zeros)"),
        (lambda data: data[: data.rindex(b"*1\r\n")], "a", "(an unfinished write)"),
        (lambda data: data[:-20] + b"x" * 20, "abc", "(an unfinished write)"),
        (lambda data: data + b"stale blocks\r\n", "abcd", "(an unfinished write)"),
    ],
    ids=[
        "zeros",
        "torn",
        "zeros within the last value",
        "no EXEC",
        "garbage within the last value",
        "garbage",
    ],
)
def test_what_a_power_cut_leaves_is_copied_cut_and_reported(store, caplog, damage, survivors, words):
    path = log_file(store)
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert keys_in(store) == survivors
    [copy] = store.glob("damaged/*/*")
    assert copy.read_bytes() == damaged
    [message] = caplog.messages
    assert (
        f"cut {len(damaged) - path.stat().st_size} bytes {words}" in message and str(copy.parent) in message
    )


def test_a_tail_torn_at_any_byte_goes_back_to_the_last_whole_write(store, original):
    path, sizes = log_file(store), original[1]
    data = path.read_bytes()
    for size in range(sizes[0], len(data)):
        for zeros in (0, 1, 300):
            path.write_bytes(data[:size] + bytes(zeros))
            damage = aof.find_damage(store)
            if size in sizes and not zeros:
                assert damage is None
            else:
                assert damage.tail and damage.offset == max(whole for whole in sizes if whole <= size)


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [(b"$1\r\nc\r\n", bytes(7)), (b"$50\r\nBBBBB", b"$5000000\r\n"), (b"SET\r\n$1\r\nc", b"SXT\r\n$1\r\nc")],
    ids=["zeros", "a length", "a command's name"],
)
def test_damage_in_the_middle_is_refused_and_left_alone_until_repaired(store, sound, damaged):
    path = log_file(store)
    path.write_bytes(before := path.read_bytes().replace(sound, damaged, 1))
    with pytest.raises(StartupError, match=f"is damaged after byte .* repair --data-dir '{store}'$"):
        keys_in(store)
    assert path.read_bytes() == before
    assert "all that was written after it" in EmbeddedStore(store).repair()
    assert keys_in(store) == "a"
    assert [copy.read_bytes() for copy in store.glob("damaged/*/*")] == [before]
    assert EmbeddedStore(store).repair() is None


def test_the_end_of_an_earlier_file_is_the_middle(store):
    first, second = log_file(store), store / "appendonlydir/appendonly.aof.2.incr.aof"
    second.write_bytes(b"*3\r\n$3\r\nSET\r\n$1\r\ne\r\n$1\r\nE\r\n")
    with open(store / "appendonlydir/appendonly.aof.manifest", "a") as manifest:
        manifest.write(f"file {second.name} seq 2 type i\n")
    assert keys_in(store) == "abcde"
    first.write_bytes(first.read_bytes()[:-20])
    with pytest.raises(StartupError, match="ogive repair"):
        keys_in(store)
    EmbeddedStore(store).repair()
    assert keys_in(store) == "abc"
    assert len(list(store.glob("damaged/*/*"))) == 2


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("*.rdb", lambda path: path.write_bytes(path.read_bytes()[:-12] + bytes(3))),
        ("*.rdb", lambda path: path.write_bytes(path.read_bytes().replace(b"ctime", b"ctimE"))),
        ("*.rdb", lambda path: path.write_bytes(bytes(90))),
        ("*.manifest", lambda path: path.write_bytes(bytes(90))),
        ("*.incr.aof", Path.unlink),
    ],
    ids=["short snapshot", "wrong checksum", "zeroed snapshot", "zeroed manifest", "missing file"],
)
def test_files_beyond_repair_can_be_set_aside_with_the_command_given(store, pattern, damage):
    damage(next(store.glob(f"appendonlydir/{pattern}")))
    with pytest.raises(StartupError, match="can't load its files") as caught:
        EmbeddedStore(store).repair()
    subprocess.run(str(caught.value).partition(" run: ")[2], shell=True, check=True)
    assert keys_in(store) == ""
    assert len(list(store.glob("appendonlydir.damaged-*/*"))) >= 2


def test_a_store_over_its_memory_limit_opens_and_is_readable(tmp_path, caplog):
    with opened(tmp_path) as client:
        assert int(client.config_get("maxmemory")["maxmemory"]) == available_memory() // 2
        client.set("large", b"x" * (8 << 20))
    with opened(tmp_path, 4 << 20) as client:
        assert client.strlen("large") == 8 << 20
        with pytest.raises(redis.OutOfMemoryError):
            client.set("more", 1)
    [message] = caplog.messages
    assert "--max-store-bytes" in message


@pytest.mark.parametrize(
    ("groups", "limits"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "5000", "memory.max": "9000"}),
        ("0::/", {"memory.max": "5000"}),
        ("4:cpu,memory:/docker/id\n0::/", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_a_cgroup_limits_the_memory(tmp_path, groups, limits):
    assert available_memory(tmp_path) > 5000
    files = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_memory(tmp_path) == 5000


def test_it_starts_under_a_locale_that_is_not_installed(tmp_path, monkeypatch):
    # Like Valkey 9.0.0, this stand-in gives up when it can't set the locale.
    fussy = tmp_path / "fussy"
    fussy.write_text(f'#!/bin/sh\n[ "$LC_ALL" = C ] && exec {shlex.quote(embedded.find_server())} "$@"\n')
    fussy.chmod(0o755)
    monkeypatch.setattr(embedded, "find_server", lambda: str(fussy))
    monkeypatch.setenv("LC_ALL", "xx_YY.UTF-8")
    assert keys_in(tmp_path / "data") == ""


def test_a_full_disk_is_named_restarts_back_off_and_nothing_is_lost(tmp_path, program):
    # A small disk that only this server sees, and that goes away with it.
    (disk := tmp_path / "data").mkdir()
    mount = 'mount -t tmpfs -o size=16m tmpfs "$0" && exec "$@"'
    prefix = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", mount, disk]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("this user may not mount a file system in a namespace")
    with Ogive(tmp_path, "--snapshot-interval", "100ms", prefix=prefix) as server:
        filler = Path(f"/proc/{server.process.pid}/root{disk}/filler")
        with pytest.raises(OSError, match="No space left"):
            filler.write_bytes(bytes(16 << 20))
        for number in range(40):
            server.write("m", range(100), labels={"id": str(number), "long": os.urandom(50).hex()})
        wait_until(lambda: "again in 2 s" in server.log, what="the third restart")
        ends = re.findall(r"the embedded store ended: (.*); starting it again in (.*) s", server.log)
        assert ends[:3] == [(f"the disk that holds {disk} is full", delay) for delay in ("0.5", "1", "2")]
        filler.unlink()
        key = {"idempotency-key": "k"}
        wait_until(
            lambda: server.http.post("/v1/samples", json={"name": "m", "value": 1}, headers=key).is_success
        )
        wait_until(lambda: server.count("m") == 4001)
