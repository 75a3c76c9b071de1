"""How the files are served."""

import re

import pytest

from app.api.pages import FOLDER
from tests.dashboard.view import expect


@pytest.mark.parametrize("path", ["/", "/status", "/docs", "/static/js/main.js"])
def test_pages_are_locked_down_and_revalidated(server, path):
    response = server.http.get(path)
    policy = dict(rule.split(" ", 1) for rule in response.headers["content-security-policy"].split("; "))
    assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
    assert policy["script-src"] == policy["style-src"] == policy["connect-src"] == "'self'"
    assert response.headers["x-content-type-options"] == "nosniff"
    assert response.headers["cache-control"] == "no-cache"
    assert server.http.get(path, headers={"If-None-Match": response.headers["etag"]}).status_code == 304
    assert server.http.get(path, headers={"If-None-Match": '"older"'}).content == response.content
    assert path not in server.get("/openapi.json")["paths"]


@pytest.mark.parametrize(
    "name", ["nothing.js", "js", "%2e%2e/settings.py", "js/..%2f..%2fsettings.py", "%00"]
)
def test_only_the_dashboards_files_are_served(server, name):
    response = server.http.get(f"/static/{name}")
    assert (response.status_code, response.json()["error"]["code"]) == (404, "not_found")


def test_vendored_libraries_have_their_licences():
    folders = [path for path in (FOLDER / "vendor").iterdir() if path.is_dir()]
    assert folders
    assert [folder.name for folder in folders if not (folder / "LICENSE").is_file()] == []


def test_the_page_names_all_its_modules_at_once(view, server, shop):
    view.open(server.url, metric=shop.metric, window="3h")
    named = re.findall(r'"(static/[^"]+\.js)"', server.http.get("/").text)
    loaded = [url.removeprefix(f"{server.url}/") for url in view.requests if url.endswith(".js")]
    assert len(named) > 10 and sorted(named) == sorted(loaded)


def test_both_pages_work_behind_a_path_prefix(view, server, shop):
    prefix = f"{server.url}/tools/ogive"

    def proxy(route):
        response = server.http.get(route.request.url.removeprefix(prefix))
        route.fulfill(status=response.status_code, headers=dict(response.headers), body=response.content)

    view.page.route(f"{prefix}/**", proxy)
    view.open(prefix, metric=shop.metric, window="3h")
    expect(view["#group-table tbody tr"].first).to_be_visible()
    view.page.get_by_role("link", name="API explorer").click()
    view['[data-path="/healthz"]'].click()
    view[".execute"].click()
    expect(view[".live-responses-table .response .response-col_status"]).to_have_text("200")
    assert [url for url in view.requests if not url.startswith((prefix, "data:", "blob:"))] == []
