"""Comparing a view with yesterday, last week, or another value of a label."""

import time

import pytest

from tests.dashboard.view import expect

DAY = 86400
MINUTES = 10
# Every sample of a day and track has the same value, times two on the route /pay.
CANARY = {0: 90, 1: 30, 7: 15}
STABLE = 10


def write_releases(server):
    """Ten minutes of today, yesterday and last week. Returns the parameters of a view of today's."""
    start = int(time.time() // 1800 - 1) * 1800
    body = [
        {
            "name": "dashboard.release_ms",
            "labels": {"track": track, "route": route},
            "values": [value * cost] * 500,
            "timestamp": start - days * DAY + 60 * minute,
        }
        for days, canary in CANARY.items()
        for track, value in (("canary", canary), ("stable", STABLE))
        for route, cost in (("/cart", 1), ("/pay", 2))
        for minute in range(MINUTES)
    ]
    server.http.post("/v1/samples", json=body).raise_for_status()
    return {"metric": "dashboard.release_ms", "from": start, "to": start + 60 * MINUTES}


@pytest.fixture(scope="module")
def today(server):
    return write_releases(server)


def test_yesterday_and_last_week(view, server, today):
    view.open(server.url, **today, by="track")
    expect(view["#how .detail"]).to_have_text("No samples in the previous period to compare with.")
    for title, word, days, rise in (("Yesterday", "yesterday", 1, "3×"), ("Last week", "week", 7, "6×")):
        view["#compare"].click()
        assert view.press(title).params["compare"] == [word]
        before = 2 * CANARY[days]
        expect(view["#how .detail"]).to_contain_text(f"Up from {before} ms at this time {title.lower()}")
        assert {row["track"]: row["Change"] for row in view.table()} == {
            "canary": f"▲ {rise}",
            "stable": "0%",
        }
        for key in ("Home", "End"):
            assert view.read_chart("timeline", key)[1][f"p99 · {title}"] == f"{before} ms"
    view.page.go_back()
    expect(view["#compare"]).to_have_text("Against yesterday")
    expect(view[".banner"]).to_have_count(0)


def test_canary_against_stable(view, server, today):
    view.open(server.url, **today, by="track")
    view["#compare"].click()
    for name, text in (("label", "track"), ("value", "canary"), ("against", "canary")):
        view[f"#compare-form [name={name}]"].fill(text)
    view.keys("Enter")
    expect(view["#compare-problem"]).to_have_text("Choose two different values.")
    view["[name=against]"].fill("sta")
    view.page.get_by_role("option", name="stable").click()
    view.wait().page.reload()

    params = view.wait().params
    assert params["filter"] + params["compare"] + params["by"] == [
        'track="canary"',
        'track="stable"',
        "route",
    ]
    expect(view['[data-key="p99"] .tile-note']).to_have_text("▲ 9× from 20")
    expect(view["#how .detail"]).to_contain_text("Above 20 ms for track stable.")
    assert [row["Change"] for row in view.table()] == ["▲ 9×", "▲ 9×"]
    assert view.read_chart("timeline", "End")[1]["p99 · track stable"] == "20 ms"
    assert view.read_chart("curve", "Home")[1] == {"track canary": "90 ms", "track stable": "10 ms"}

    view.press("/cart", "link")
    expect(view['[data-key="p99"] .tile-note']).to_have_text("▲ 9× from 10")
    assert "compare" not in view.press('Remove filter track="canary"').params


def test_a_range_is_never_compared_with_its_own_samples(view, server, today):
    view.open(server.url, metric=today["metric"], window="3d", compare="yesterday", by="")
    expect(view[".banner"]).to_contain_text("A range longer than 1d overlaps yesterday")
    expect(view["#how .detail"]).to_have_text("Nothing to compare with.")

    view.press("24h")
    expect(view["#how .detail"]).to_contain_text("Up from 60 ms at this time yesterday")
    expect(view[".banner"]).to_have_count(0)


def test_a_comparison_with_coarser_buckets_says_so(view, lean_server):
    view.open(lean_server.url, **write_releases(lean_server), compare="yesterday")
    expect(view[".banner"]).to_contain_text("Comparison widened The figures for yesterday cover")
    expect(view[".banner"]).to_contain_text("(30m), not just the 10m you asked for")
    assert view.read_chart("timeline", "End")[1]["p99 · Yesterday, in 30m steps"] == "60 ms"
