import subprocess
import time

import numpy as np
import pytest

from app.errors import StartupError
from app.store import backup
from tests.support.processes import OGIVE, clean_env
from tests.support.rig import START


def ogive(*arguments):
    return subprocess.run(
        [*OGIVE, *map(str, arguments)], env=clean_env(), capture_output=True, text=True, timeout=60
    )


def test_moving_from_the_embedded_store_to_redis(serve, redis_server, tmp_path):
    source, now = serve("--tiers", "1m:1d,1h:30d"), time.time()
    for age in (0, 7200, 86400 * 3):
        values = np.random.default_rng(age).lognormal(3, 1, 2000)
        source.write("m", values, labels={"age": str(age)}, timestamp=now - age, params={"durable": "true"})
    queries = [{"by": "age"}, {"from_": now - 86400 * 4, "to": now + 1, "step": "1h"}]
    expected = [source.get("/v1/quantile", match="m", **params) for params in queries]
    assert "3 series" in ogive("backup", tmp_path / "live", "--data-dir", source.data_dir).stdout
    source.stop()
    assert "3 series" in ogive("backup", tmp_path / "stopped", "--data-dir", source.data_dir).stdout

    target = ("--redis-url", redis_server.url)
    assert "Restored 3 series" in ogive("restore", tmp_path / "live", *target, "--shards", 5).stdout
    for file in ("live", "stopped"):
        assert "Left 3 series" in ogive("restore", tmp_path / file, *target).stdout
    moved = serve(*target)
    assert [moved.get("/v1/quantile", match="m", **params) for params in queries] == expected
    assert "holds no Ogive data" in ogive("backup", tmp_path / "x", "--data-dir", tmp_path / "typo").stderr


@pytest.fixture
def file(rig, replica, tmp_path):
    replica.write("m", [1, 2], timestamp=START - 3600)
    replica.settle()
    replica.write("m", [3], params={"durable": "true"})
    rig.run(backup.back_up(replica.service.store, tmp_path / "backup"))
    return tmp_path / "backup"


def test_history_merges_once_into_a_store_that_is_already_live(rig, file):
    live = rig.replica(key_prefix=rig.prefix + "2")
    live.write("m", [4])
    live.settle()
    for outcome in ("merged", "skipped"):
        assert rig.run(backup.restore(live.service.store, file)) == {outcome: 1}
        live.settle()
        assert (live.count("m"), live.count("m", window="5m")) == (4, 2)
    assert "m_count 4\n" in live.ask("/metrics").text


def test_restoring_into_the_source_changes_nothing_unless_asked(rig, replica, file):
    replica.write("m", [4])
    replica.settle()
    assert rig.run(backup.restore(replica.service.store, file)) == {"skipped": 1}
    assert replica.count("m") == 4
    assert rig.run(backup.restore(replica.service.store, file, replace=True)) == {"replaced": 1}
    assert replica.count("m") == 3


def test_a_newer_backup_of_a_restored_series_is_reported(rig, replica, file):
    target = rig.replica(key_prefix=rig.prefix + "2")
    assert rig.run(backup.restore(target.service.store, file)) == {"added": 1}
    replica.write("m", [4], params={"durable": "true"})
    rig.run(backup.back_up(replica.service.store, file))
    assert rig.run(backup.restore(target.service.store, file)) == {"behind": 1}
    assert target.count("m") == 3


def test_a_change_of_tiers_stops_a_merge_only_until_its_old_buckets_age_out(rig, tmp_path):
    rig.replica(tiers="10s:15m,1h:30d").write("m", [1], params={"durable": "true"})
    source, live = (rig.replica(tiers="1m:1h,1h:30d", key_prefix=rig.prefix + end) for end in ("", "2"))
    live.write("m", [2], params={"durable": "true"})
    rig.run(backup.back_up(source.service.store, file := tmp_path / "backup"))
    with pytest.raises(StartupError, match="before a change of tiers"):
        rig.run(backup.restore(live.service.store, file))
    rig.now += 3 * 3600
    assert rig.run(backup.restore(live.service.store, file)) == {"merged": 1}
    assert live.count("m", window="1d") == 2


def test_other_tiers_with_data_are_refused(rig, file):
    other = rig.replica(key_prefix=rig.prefix + "2", tiers="1s:1h")
    other.write("n", [1], params={"durable": "true"})
    with pytest.raises(StartupError, match="tiers"):
        rig.run(backup.restore(other.service.store, file))
    assert other.count("m") == 0


def test_every_truncation_and_a_newer_version_are_refused(file):
    whole = file.read_bytes()
    spoiled = [whole[:length] for length in range(len(whole))] + [whole[:99] + b"\0\1" + whole[101:]]
    for content in spoiled:
        file.write_bytes(content)
        with pytest.raises(StartupError, match=r"damaged|not an Ogive backup"):
            backup.verify(file)
    file.write_bytes(whole.replace(b"backup 1", b"backup 2", 1))
    with pytest.raises(StartupError, match="newer Ogive"):
        backup.verify(file)
