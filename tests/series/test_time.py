import itertools
import random

import pytest

from app.series.plan import plan_range
from app.series.tiers import DEFAULT_TIERS, Layout, parse_tiers
from app.series.times import parse_duration, parse_time
from tests.support.rig import START

LAYOUT = Layout(parse_tiers(DEFAULT_TIERS))


@pytest.mark.parametrize(
    "value",
    [
        START,
        START * 1000,
        f"{START}.0",
        "2027-01-16T00:00:00Z",
        "2027-01-16t01:00:00+01:00",
        "2027-01-16T01:00:00 01:00",
    ],
)
def test_spellings_of_one_time(value):
    assert parse_time(value) == START


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (START * 10**9, "nanoseconds"),
        ("1e999", "far in the future"),
        (-1, "1970"),
        ("2027-01-16T00:00:00", "time zone"),
        ("nan", "RFC 3339"),
    ],
)
def test_bad_times(value, cause):
    with pytest.raises(ValueError, match=cause):
        parse_time(value)


def test_durations():
    assert [parse_duration(text) for text in ("90", "250ms", "1h30m", "1.5d")] == [90, 0.25, 5400, 129_600]
    for text in ("0s", "-5m", "5 minutes", "m", "", "9" * 400):
        with pytest.raises(ValueError, match="duration"):
            parse_duration(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("10s", "pairs"),
        ("10s:1h,15s:2h", "multiple"),
        ("10s:1h,1m:1h", "longer"),
        ("1m:10s", "at least"),
        ("500ms:1m", "whole"),
    ],
)
def test_bad_tiers(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_tiers(text)


def test_a_range_takes_the_fewest_buckets():
    now = START + 3600 + 125
    plan = plan_range(LAYOUT, now, START - 86400, now)
    widths = [width for start, end, width in plan.buckets for _ in range(start, end, width)]
    assert widths == [86400, 1800, 1800, 60, 60, 10]
    assert (plan.start, plan.end) == (START - 86400, START + 3730)


def random_tiers(rng):
    width, tiers = 1, []
    for level in range(rng.randint(1, 3)):
        width *= rng.choice((2, 3, 5, 7))
        tiers.append(f"{width}s:{width * rng.randint(4, 9) * 5**level}s")
    return parse_tiers(",".join(tiers))


def test_plans_find_each_kept_sample_once_whatever_the_tiers_were():
    rng = random.Random(3)
    for _ in range(400):
        now, layout = float(START), Layout(random_tiers(rng))
        for _ in range(rng.randint(0, 3)):
            wanted = random_tiers(rng)
            changed = layout.changed_to(wanted, now, now + 20)
            assert changed.current == wanted
            later = now + rng.randint(0, 300)
            for time in range(int(now) - 3000, int(now) + 20, 37):
                assert changed.finest(time, later) or not layout.finest(time, later)
            now, layout = later, changed
        start = now - rng.uniform(1, 3000)
        end = rng.uniform(start + 0.5, now)
        plan = plan_range(
            layout, now, start, end, step=rng.choice((None, 1, 10, 45)), align=rng.random() < 0.5
        )
        assert all(a.end <= b.start for a, b in itertools.pairwise(plan.buckets))
        for time in (rng.uniform(start, end) for _ in range(30)):
            if layout.finest(time, now):
                filed = layout.head_time(time, now)
                [position] = (n for n, (first, stop, _) in enumerate(plan.buckets) if first <= filed < stop)
                assert plan.buckets[position].width in layout.widths(filed, now)
                assert plan.start <= time < plan.end
                assert plan.step is None or 0 <= time - plan.steps[position] < plan.step
