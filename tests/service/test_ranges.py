import numpy as np
import pytest

from app.series.times import format_time
from benchmarks.service_load.retention import simulate
from tests.support.rig import START

DAY = 86400


def steps(answer):
    return [(result["time"], result["count"]) for result in answer["results"]]


@pytest.mark.parametrize("stage", ["head", "parts", "folded"])
def test_samples_land_in_their_own_buckets_in_any_order(replica, stage):
    for count, age in enumerate((5, 30 * DAY, 65, 2 * DAY, 3600, 5), 1):
        replica.write("m", [age] * count, timestamp=START - age)
    assert replica.write("m", [0], timestamp=START - 500 * DAY) == {"accepted": 1, "all_time_only": 1}
    {"head": list, "parts": replica.flush, "folded": replica.settle}[stage]()
    assert replica.count("m") == 22
    assert [replica.count("m", window=w) for w in ("30s", "5m", "2h", "3d", "2y")] == [7, 10, 15, 19, 21]
    assert replica.count("m", from_=START - 3600, to=START - 10) == 8
    assert replica.count("m", from_=START - 3660, to=START - 3600) == 0
    answer = replica.get(match="m", from_=START - 90, to=START, step="30s")
    assert steps(answer) == [(format_time(START - 90), 3), (format_time(START - 30), 7)]
    assert (answer["step"], answer["step_widened"]) == (30, False)


def test_the_answer_says_what_was_really_covered(replica):
    replica.write("m", [1], timestamp=START - DAY + 100)
    answer = replica.get(match="m", from_=START - DAY + 600, to=START - DAY + 2000, step="1m")
    assert (answer["from"], answer["to"]) == (format_time(START - DAY), format_time(START - DAY + 3600))
    assert (answer["step"], answer["step_widened"]) == (1800, True)
    assert "widened from 1m to 30m" in answer["warnings"][0]
    assert steps(answer) == [(format_time(START - DAY), 1)]
    assert replica.get(match="m", from_=0)["from"] == format_time(START - 400 * DAY)
    assert replica.get(match="m", from_=0, to=5)["results"] == []
    assert replica.count("m", from_=0, to="9000-01-01T00:00:00Z") == 1


def test_compaction_changes_no_answer(rig, replica):
    rng = np.random.default_rng(4)
    for _ in range(2):
        for _ in range(3):
            rig.now += 4
            for host in "abc":
                replica.write("m", rng.lognormal(3, 1, 3000), labels={"host": host})
            replica.flush()
        replica.write("m", rng.lognormal(3, 1, 3000), labels={"host": "a"})
        queries = [{}, {"by": "host"}, {"from_": START, "to": START + 70, "step": "10s"}]
        before = [replica.get(match="m", **params) for params in queries]
        replica.settle()
        assert rig.names("*:p:*") == []
        assert [replica.get(match="m", **params) for params in queries] == before


def test_a_backfill_with_more_parts_than_one_fold_takes(rig):
    replica = rig.replica(tiers="1s:3h")
    replica.post([{"name": "m", "value": age, "timestamp": START - age} for age in range(1, 5001)])
    replica.settle()
    assert rig.names("*:p:*") == []
    answer = replica.get(match="m", from_=START - 5000, to=START, step="1s")
    assert [result["max"] for result in answer["results"]] == list(range(5000, 0, -1))


def test_storage_is_bounded_and_a_silent_series_ends_with_its_retention(rig):
    replica, fields = rig.replica(tiers="10s:1m,1m:10m", shards=1), []
    for _ in range(400):
        replica.write("m", [1], labels={"a": "b"})
        replica.settle()
        fields.append(rig.redis.hlen(rig.names("*:s:*")[0]))
    assert max(fields[200:]) <= max(fields[:200]) < 50
    rig.now += 500
    replica.compact()
    assert replica.count("m") == 400
    rig.now += 400
    replica.compact()
    assert replica.count("m") == 0
    assert [key for key in rig.names("v1:*") if b":m:" not in key] == []


def test_idle_series_leave_memory_and_the_scrape_but_not_queries(rig):
    replica = rig.replica(idle_timeout="1m")
    replica.write("idle", [1])
    replica.flush()
    rig.now += 7200
    replica.write("busy", [1])
    rig.run(replica.service.evict_idle())
    text = replica.ask("/metrics").text
    assert "busy_count 1" in text and "idle_count" not in text and "ogive_active_series 1\n" in text
    assert replica.count("idle", window="3h") == 1
    replica.write("idle", [2])
    assert replica.count("idle", window="1m") == 1


def test_changing_the_tiers_loses_nothing(rig, replica, caplog):
    for age in (5, 3600, 30 * DAY):
        replica.write("m", [1], timestamp=START - age)
    replica.settle()
    changed = rig.replica(tiers="7s:1h,7m:1d")
    assert "tiers changed from 10s:15m,1m:3h,30m:7d,1d:400d to 7s:1h,7m:1d" in caplog.text
    assert [changed.count("m", window=w) for w in ("1m", "2h", "60d")] == [1, 2, 3]
    rig.now += 3600
    # A replica that is still running takes the change up from the store.
    rig.run(replica.service.deletions.poll())
    replica.write("m", [1])
    replica.settle()
    answer = changed.get(match="m", window="1m", step="7s")
    assert (answer["step"], len(answer["results"])) == (7, 1)
    rig.now += 10 * DAY
    changed.compact()
    assert rig.replica().count("m", window="60d") == 4


def test_a_month_of_compaction_costs_little_accuracy(rig):
    sizes, errors = simulate(rig, days=30, interval=4 * 3600, size=2000, seed=1)
    direct = np.mean(errors.pop("one digest fed directly"))
    assert all(np.mean(row) <= 3 * direct for row in errors.values())
    assert sizes[30][0] - sizes[10][0] <= 20 + 5  # a bucket a day, and a few that wait for the next trim
