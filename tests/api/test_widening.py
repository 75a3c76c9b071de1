"""An answer says when coarse buckets made its range much longer than was asked for."""

import pytest

from tests.support.rig import START

HOUR, DAY = 3600, 86400
NOW = START + 12 * HOUR


@pytest.fixture
def replica(rig):
    rig.now = NOW
    return rig.replica(tiers="10s:15m,1m:3h,1d:30d")


def test_five_minutes_answered_with_a_day_come_with_a_warning(replica):
    day = START - 10 * DAY
    replica.write("m", [20] * 20, timestamp=day + 3 * HOUR)
    replica.write("m", [900, 950], timestamp=day + 15 * HOUR)
    asked = {"match": "m", "from_": day + 15 * HOUR, "to": day + 15 * HOUR + 300}
    answer = replica.get(**asked)
    assert answer["range_widened"] and answer["results"][0]["count"] == 22
    assert f"range widened from 5m to 1d ({answer['from']} to {answer['to']})" in answer["warnings"][0]
    assert replica.get(**asked, step="1m")["range_widened"]
    assert replica.ask("/v1/digest", **asked).headers["ogive-range-widened"] == "true"


@pytest.mark.parametrize(
    ("start", "end", "widened"),
    [
        pytest.param(NOW - 59, NOW - 51, False, id="within the finest bucket"),
        pytest.param(NOW - HOUR + 20, NOW - HOUR + 60, False, id="by two finest buckets"),
        pytest.param(NOW - HOUR + 21, NOW - HOUR + 60, True, id="by more than two"),
        pytest.param(NOW - HOUR + 30, NOW - HOUR + 360, False, id="by less than a tenth"),
        pytest.param(NOW - HOUR + 35, NOW - HOUR + 360, True, id="by more than a tenth"),
        pytest.param(START, NOW - HOUR * 4, True, id="up to now"),
        pytest.param(START, NOW, False, id="only into the future"),
        pytest.param(NOW - 4 * HOUR, NOW + 300 * DAY, True, id="a far end hides nothing"),
        pytest.param(NOW + 60, NOW + 61, False, id="in the future"),
        pytest.param(0, START - 20 * DAY, False, id="from before all tiers"),
        pytest.param(0, START - 29 * DAY + HOUR, True, id="a far start hides nothing"),
        pytest.param(1000, 1001, False, id="before all tiers"),
    ],
)
def test_what_counts_as_widened(replica, start, end, widened):
    answer = replica.get(match="m", from_=start, to=end)
    assert answer["range_widened"] is widened
    assert any("range widened" in warning for warning in answer.get("warnings", ())) is widened


def test_a_window_that_reaches_back_to_a_whole_step_is_not_widened(rig, replica):
    rig.now += 290
    assert replica.get(match="m", window="10m", step="5m")["range_widened"] is False
