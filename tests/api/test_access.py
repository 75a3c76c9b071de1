import base64

import pytest

from tests.support.rig import refused

SAMPLE = {"name": "m", "value": 1}
ROUTES = {
    "read": [
        *(("GET", path) for path in ("/v1/quantile?match=m", "/v1/series", "/metrics", "/openapi.json")),
        *((method, "/api/v1/query?query=1") for method in ("GET", "POST")),
        ("POST", "/api/v1/labels"),
    ],
    "write": [("POST", "/v1/samples")],
    "admin": [("DELETE", "/v1/series?match=m"), ("POST", "/v1/compact")],
}


@pytest.mark.parametrize(
    ("token", "rights"),
    [
        (None, None),
        ("wrong", None),
        ("é", None),
        ("r", {"read"}),
        ("w", {"write"}),
        ("a", {"read", "write", "admin"}),
    ],
)
@pytest.mark.parametrize("scheme", ["Bearer", "Basic"])
def test_each_token_has_its_rights(rig, token, rights, scheme):
    replica = rig.replica(read_token="r", write_token="w", admin_token="a")
    credentials = base64.b64encode(f"anyone:{token}".encode()).decode() if scheme == "Basic" else token
    headers = {"authorization": f"{scheme} {credentials}".encode()} if token else {}
    for needed, routes in ROUTES.items():
        for method, path in routes:
            status = replica.request(method, path, json=SAMPLE, headers=headers).status_code
            assert status == (401 if rights is None else 200 if needed in rights else 403)


@pytest.mark.parametrize("credentials", [b"r", b"\xff!", base64.b64encode(b"r"), base64.b64encode(b"r:")])
def test_only_the_password_of_basic_is_a_token(rig, credentials):
    response = rig.replica(read_token="r").request(
        "GET", "/v1/series", headers={"authorization": b"Basic " + credentials}
    )
    assert refused(response, 401, "unauthorized")


def test_one_token_closes_all_but_health_and_static_files(rig):
    replica = rig.replica(write_token="w")
    for path in ("/healthz", "/readyz", "/", "/docs"):
        assert replica.ask(path).status_code == 200
    for path in ("/metrics", "/v1/labels", "/nothing"):
        assert replica.ask(path).headers["www-authenticate"] == "Bearer"
    assert replica.ask("/static/%2e%2e/metrics").status_code == 404


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        ({"origin": "https://elsewhere.example"}, "forbidden_origin"),
        ({"origin": "http://localhost:3000"}, "forbidden_origin"),
        ({"origin": "null"}, "forbidden_origin"),
        ({"sec-fetch-site": "cross-site", "sec-fetch-dest": "script"}, "forbidden_origin"),
        ({"host": "rebound.example:8080", "origin": "http://rebound.example:8080"}, "forbidden_host"),
        ({"host": "127.0.0.1.rebound.example"}, "forbidden_host"),
    ],
)
def test_other_sites_can_neither_write_nor_read(replica, headers, code):
    assert refused(replica.post(SAMPLE, headers=headers), 403, code)
    assert refused(replica.request("GET", "/v1/series", headers=headers), 403, code)
    assert (
        replica.request("POST", "/api/v1/query?query=1", headers=headers).json()["errorType"] == "forbidden"
    )
    assert replica.count("m") == 0


def test_own_pages_and_listed_hosts_are_let_in(rig):
    replica = rig.replica(allowed_hosts="ogive.example")
    for host in ("localhost:8080", "127.0.0.1:9", "[::1]:8080", "Ogive.example"):
        assert replica.post(SAMPLE, headers={"host": host, "origin": f"http://{host}"}).status_code == 200
    assert replica.request("GET", "/", headers={"sec-fetch-site": "cross-site"}).status_code == 200
