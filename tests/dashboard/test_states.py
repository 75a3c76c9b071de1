"""No data, no token, no store and no server."""

import time

from tests.dashboard.view import expect

TOKENS = {"OGIVE_READ_TOKEN": "token-that-reads", "OGIVE_WRITE_TOKEN": "token-that-writes"}


def enter_token(view, token):
    view["#token"].fill(token)
    view.keys("Enter")


def test_an_empty_server_shows_how_to_fill_it(view, serve, program):
    program("curl")
    server = serve()
    view.open(server.url)
    expect(view["#demo-example pre"]).to_have_text(f"ogive demo --url {server.url}")
    assert view.run_copied("#curl-example button") == {"accepted": 3}
    expect(view.tile("p50")).to_have_text("~12.5 ms")
    expect(view["#welcome"]).to_be_hidden()


def test_every_page_asks_for_the_token(view, serve, program):
    program("curl")
    server = serve(env=TOKENS)
    server.write("guarded", [7], headers={"Authorization": "Bearer token-that-writes"})
    view.provoked = ("401", "403")
    view.open(server.url)
    for token, problem in (("wrong €", "not valid"), ("token-that-writes", "needs the read right")):
        enter_token(view, token)
        expect(view["#token-problem"]).to_contain_text(problem)
    enter_token(view, "token-that-reads")
    expect(view.tile("samples")).to_have_text("1")

    view.wait().page.reload()
    assert view.wait().run_copied("#summary .curl", OGIVE_TOKEN="token-that-reads")["results"][0]["max"] == 7
    assert "token-that" not in " ".join([view.copied("#summary .curl"), view.page.url, *view.requests])
    view.page.get_by_role("button", name="Forget token").click()
    expect(view["#token"]).to_be_visible()

    view.page.goto(f"{server.url}/status")
    enter_token(view, "token-that-reads")
    expect(view["#names a"]).to_have_text("guarded")
    view.page.evaluate("sessionStorage.clear()")

    view.page.goto(f"{server.url}/docs")
    enter_token(view, "token-that-reads")
    view['.opblock-get [data-path="/v1/series"]'].click()
    view[".execute"].click()
    expect(view[".live-responses-table"]).to_contain_text('"guarded"')


def test_outages_are_shown_plainly(view, serve, redis_server):
    server = serve("--redis-url", redis_server.url, "--shutdown-timeout", "1s")
    server.write("fragile", [1, 2, 3], params={"durable": "true"})
    view.open(server.url)
    expect(view[".banner"]).to_have_count(0)

    redis_server.kill()
    server.write("fragile", [4])
    view.press("Refresh now")
    expect(view[".banner.warning"]).to_contain_text("Partial answer")
    shown = view.tile("samples").text_content()

    view.provoked = ("ERR_CONNECTION",)
    server.kill()
    view.press("Refresh now")
    expect(view[".banner.error"]).to_contain_text("Not up to date The server can't be reached.")
    expect(view.tile("samples")).to_have_text(shown)
    expect(view[".banner.warning"]).to_contain_text("Partial answer")
    view.press("24h")
    expect(view["#notice"]).to_contain_text("The server can't be reached.")
    expect(view["#panels"]).to_be_hidden()


def test_one_failed_query_spoils_only_its_panels(view, shop):
    view.provoked = ("429", "502")
    busy = {"status": 429, "headers": {"Retry-After": "1"}, "json": {"error": {"message": "busy"}}}
    view.page.route("**/v1/quantile*", lambda route: route.fulfill(**busy), times=1)
    view.page.route("**/v1/histogram*", lambda route: route.fulfill(status=502, body="<h1>Bad gateway</h1>"))
    shop.open(view, by="host")
    expect(view["#heatmap .message"]).to_contain_text("status 502")
    expect(view[".banner.error"]).to_contain_text("status 502")
    expect(view.tile("p99")).to_have_text(f"{shop.percentile(99)} ms")


def test_bad_input_is_named(view, shop):
    view.provoked = ("400",)
    shop.open(view, filter='host=~"("', p="200", window="soon")
    expect(view["#notice"]).to_contain_text("regular expression")
    expect(view[".banner"]).to_contain_text("Ignored in this link p=200; window=soon")
    view.press("Clear filters", "link")
    expect(view[".banner"]).to_have_count(0)

    view["#percentiles"].fill("50, 101")
    view["#threshold"].fill("1,5")
    expect(view["#percentiles-problem"]).to_contain_text("from 0 to 100")
    expect(view["#threshold-problem"]).to_contain_text("plain number")
    assert not {"p", "threshold"} & view.params.keys()


def test_old_samples_are_one_click_away(view, server):
    for days in (40, 44):
        server.write("dashboard.old", [days] * 10, timestamp=time.time() - days * 86400)
    view.open(server.url, metric="dashboard.old")
    expect(view["#notice"]).to_contain_text("20 samples at other times")
    view.press("Show all time", "link")
    assert [view.read_chart("timeline", key)[1]["p50"] for key in ("Home", "End")] == ["44", "40"]

    view.open(server.url, metric="dashboard.old", filter="host=nowhere")
    expect(view["#notice h2"]).to_have_text("Nothing matches")


def test_a_widened_range_is_named_as_soon_as_its_figures_show(view, lean_server):
    start = int(time.time() // 86400 - 2) * 86400 + 3600
    lean_server.write("dashboard.widened", [5] * 10, timestamp=start + 60)
    five_minutes = {"metric": "dashboard.widened", "from": start + 600, "to": start + 900}
    held = []
    view.page.route("**/v1/histogram*", lambda route: held.append(route))
    view.visit(lean_server.url, **five_minutes)
    expect(view.tile("samples")).to_have_text("10")
    assert "01:00 – 01:30 (30m), not just the 5m you asked for" in view["#banners"].text_content()
    view.page.unroute_all()

    view.open(lean_server.url, **five_minutes)
    view["#custom"].click()
    view.press("Times in UTC", "switch")
    expect(view[".banner.warning"]).to_contain_text("06:30 – 07:00 (30m)")

    view.open(lean_server.url, **five_minutes | {"from": start, "to": start + 1800})
    expect(view.tile("samples")).to_have_text("10")
    expect(view[".banner"]).to_have_count(0)
