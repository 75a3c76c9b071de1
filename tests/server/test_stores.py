import ssl

import httpx
import pytest
import trustme

from tests.server.test_lifecycle import failure
from tests.support.processes import Redis, free_port, wait_until
from tests.support.topologies import Cluster, OneAddress, Sentinels

FAST = ("--snapshot-interval", "100ms", "--compaction-interval", "200ms")


@pytest.mark.parametrize("topology", ["redis", "cluster", "sentinel"])
def test_replicas_share_one_store(run, serve, program, topology):
    if topology == "redis":
        store = run(Redis, program=program("redis-server"))
    else:
        store = run(Cluster if topology == "cluster" else Sentinels)
    # A cluster is recognised from any one node's plain URL too.
    urls = (store.url, store.nodes[1].url if topology == "cluster" else store.url)
    first, second = (serve("--redis-url", url, *FAST) for url in urls)
    samples = [{"name": "m", "labels": {"id": str(n), "odd": "{tag}"}, "value": n} for n in range(200)]
    for server in (first, second):
        server.http.post("/v1/samples", json=samples).raise_for_status()
        server.http.post("/v1/samples", json=samples, headers={"idempotency-key": "k"}).raise_for_status()
    wait_until(lambda: first.count("m") == second.count("m", window="5m") == 600)
    nodes = store.nodes if topology == "cluster" else [getattr(store, "master", store)]
    for n in range(30):  # keyed requests spread over the shards, and so over a cluster's masters
        first.write("other", [1], headers={"idempotency-key": f"other {n}"})
    first.http.post("/v1/compact").raise_for_status()
    assert all(node.client.dbsize() > 2 for node in nodes)
    assert second.http.get("/metrics", params={"match": "m"}).text.count("m_count 600\n") == 1

    second.http.post("/v1/samples", json=samples).raise_for_status()
    assert first.http.delete("/v1/series", params={"match": 'm{id!="7"}'}).json() == {"deleted": 199}
    assert second.count("m") == 4  # so it has heard of the deletion, however late its poll is
    second.write("m", [1], labels={"id": "8"})
    assert second.stop() == 0
    assert first.count("m") == 5


@pytest.mark.parametrize("kind", [Redis, Cluster])
def test_a_user_without_dangerous_commands_can_do_everything(run, serve, kind):
    store = run(kind)
    nodes = getattr(store, "nodes", [store])
    for node in nodes:
        node.client.execute_command(
            "ACL", "SETUSER", "ogive", "on", ">pw", "~ogive:*", "+@all", "-@dangerous"
        )
    # A plain URL, so that the cluster has to be recognised without INFO.
    server = serve("--redis-url", nodes[0].url.replace("//", "//ogive:pw@"), *FAST)
    samples = [{"name": "m", "labels": {"id": str(n)}, "value": n} for n in range(50)]
    server.http.post("/v1/samples", json=samples, headers={"idempotency-key": "k"}).raise_for_status()
    server.http.post("/v1/samples", json=samples).raise_for_status()
    assert server.http.delete("/v1/series", params={"match": 'm{id="7"}'}).json()["deleted"] == 1
    assert "m_count 98\n" in server.http.get("/metrics", params={"match": "m"}).text
    assert server.get("/readyz")["store"] == "up"
    assert server.stop() == 0
    assert "WARNING" not in server.log.upper()
    assert {entry["object"] for node in nodes for entry in node.client.acl_log()} == {"info"}


def test_health_follows_writes_through_a_failover_behind_one_address(run, serve):
    pair = run(OneAddress)
    server = serve("--redis-url", pair.url, "--snapshot-interval", "1h")
    server.write("m", [1], params={"durable": "true"})
    pair.master.client.config_set("min-replicas-to-write", 2)
    wait_until(lambda: server.get("/readyz")["store"] == "down")
    assert server.count("m") == 1
    pair.fail_over()
    server.write("m", [2], params={"durable": "true"})
    wait_until(lambda: server.get("/readyz")["store"] == "up")
    server.write("m", [3])
    assert server.stop() == 0
    assert server.start().count("m") == 3


def test_password_and_tls_on_both_sides_and_no_secret_in_the_log(run, serve, program, tmp_path):
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        pem := tmp_path / "server.pem"
    )
    tls = ("--tls-port", port, "--tls-cert-file", pem, "--tls-key-file", pem, "--tls-auth-clients", "no")
    run(
        Redis,
        *tls,
        "--maxmemory-policy",
        "allkeys-lru",
        program=program("redis-server"),
        password="p@ss/word",
    )
    url = f"rediss://:p%40ss%2Fword@127.0.0.1:{port}"
    assert "CERTIFICATE_VERIFY_FAILED" in failure("--port", 0, "--redis-url", url)
    url += f"?ssl_ca_certs={ca}"
    assert "refused the password" in failure("--port", 0, "--redis-url", url, OGIVE_REDIS_PASSWORD="wrong")

    (token := tmp_path / "token").write_text("s3cret\n")
    server = serve(
        "--redis-url", url, "--admin-token-file", token, "--ssl-certfile", pem, "--log-level", "debug"
    )
    trust = ssl.create_default_context(cafile=ca)
    with httpx.Client(
        base_url=server.url, verify=trust, headers={"authorization": "Bearer s3cret"}, trust_env=False
    ) as http:
        assert http.post("/v1/samples?durable=true", json={"name": "m", "value": 1}).json() == {"accepted": 1}
    assert server.url.startswith("https://")
    assert "eviction policy is allkeys-lru" in server.log
    assert "s3cret" not in server.log and "word" not in server.log
