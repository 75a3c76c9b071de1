"""The connection to the store, through refusals, failovers and resharding."""

import asyncio
import contextlib

import pytest
from redis.asyncio.connection import AbstractConnection
from redis.crc import key_slot

from app.errors import StartupError
from app.store.address import parse_address
from app.store.connection import Connection, StoreError
from app.telemetry import Telemetry
from tests.support.processes import Redis, wait_until
from tests.support.proxy import Proxy
from tests.support.topologies import Cluster, OneAddress

pytestmark = pytest.mark.xdist_group("connection")


class Blocking:
    """A Connection whose methods wait for their results."""

    def __init__(self, connection, runner):
        self._connection, self._runner = connection, runner

    def __getattr__(self, name):
        return lambda *arguments: self._runner.run(getattr(self._connection, name)(*arguments))


@pytest.fixture
def connect():
    with asyncio.Runner() as runner, contextlib.ExitStack() as stack:

        def open_(url):
            connection = Blocking(Connection(parse_address(url), 10, Telemetry()), runner)
            stack.callback(connection.close)
            connection.open()
            return connection

        yield open_


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as shared:
        yield shared


@pytest.fixture(params=["server", "cluster"])
def masters(request, run):
    return [run(Redis)] if request.param == "server" else request.getfixturevalue("cluster").nodes[:3]


def as_user(masters, name, *rules):
    for node in masters:
        node.client.execute_command("ACL", "SETUSER", name, "on", ">secret", "~*", *rules)
    return masters[0].url.replace("//", f"//{name}:secret@")


def test_commands_get_raw_replies_in_order_and_fail_one_by_one(connect, masters):
    connection, keys = connect(masters[0].url), [b"raw%d" % n for n in range(50)]
    assert connection.commands([]) == []
    assert connection.commands([["HSET", key, "field", key] for key in keys]) == [1] * 50
    for node in masters:
        node.client.client_kill_filter(_type="normal")
    large = bytes(range(256)) * 40_000
    *found, wrong, stored, read = connection.commands(
        [*(("HGETALL", key) for key in keys), ("GET", keys[0]), ("SET", "large", large), ("GET", "large")]
    )
    assert found == [[b"field", key] for key in keys]
    assert isinstance(wrong, StoreError) and "WRONGTYPE" in wrong.reason
    assert (stored, read) == (b"OK", large)
    assert connection.command("HGETALL", keys[1]) == {b"field": keys[1]}


def test_any_failure_of_the_client_is_a_store_failure(connect, masters, monkeypatch):
    connection = connect(masters[0].url)
    with monkeypatch.context() as patch:
        patch.setattr(AbstractConnection, "read_response", lambda *_, **__: None.missing)
        [reply] = connection.commands([("GET", "absent")])
        assert isinstance(reply, StoreError) and "AttributeError" in reply.reason
        for call in (lambda: connection.command("GET", "absent"), connection.memory):
            with pytest.raises(StoreError, match="AttributeError"):
                call()
    assert connection.commands([("GET", "absent")]) == [None]


def test_memory_is_summed_over_masters(connect, masters):
    connection = connect(masters[0].url)
    assert connection.memory()[1] == 0
    for node in masters:
        node.client.config_set("maxmemory", 1 << 30)
    used, limit = connection.memory()
    assert limit == len(masters) << 30
    assert used == pytest.approx(sum(node.client.info()["used_memory"] for node in masters), rel=0.2)
    masters[-1].client.config_set("maxmemory", 0)
    assert connection.memory()[1] == 0


def test_a_user_without_info_finds_the_topology_in_silence(connect, masters, caplog):
    connection = connect(as_user(masters, "safe", "+@all", "-@dangerous"))
    assert connection.commands([("SET", f"safe{n}", n) for n in range(20)]) == [b"OK"] * 20
    assert connection.memory() is None
    assert not caplog.records


def test_a_user_who_may_not_see_the_slots_is_told_at_start(connect, cluster):
    with pytest.raises(StartupError, match=r"cluster\|slots"):
        connect(as_user(cluster.nodes, "blind", "+@all", "-cluster"))


@pytest.mark.parametrize("name", ["redis-server", "embedded"])
def test_the_write_check_fails_exactly_when_writes_do_and_appends_nothing(connect, run, program, name):
    server = run(Redis, "--appendonly", "yes", program=None if name == "embedded" else program(name))
    connection, client = connect(server.url), server.client
    connection.check_writable(b"key")
    assert client.info()["aof_current_size"] == 0

    def refused(words):
        for call in (lambda: connection.check_writable(b"key"), lambda: connection.command("SET", "key", 1)):
            with pytest.raises(StoreError, match=words):
                call()

    for setting, value, words in (("maxmemory", 1, "maxmemory"), ("min-replicas-to-write", 1, "NOREPLICAS")):
        client.config_set(setting, value)
        refused(words)
        client.config_set(setting, 0)
        connection.check_writable(b"key")

    client.replicaof("127.0.0.1", server.port)
    refused("read.?only")
    client.replicaof("NO", "ONE")

    (server.folder / "dump.rdb").mkdir()  # so that a snapshot can't take that name
    client.config_set("save", "3600 1")
    client.bgsave()
    wait_until(lambda: client.info()["rdb_last_bgsave_status"] == "err")
    refused("MISCONF")
    client.config_set("save", "")
    connection.check_writable(b"key")


def test_after_a_failover_behind_one_address_every_pooled_connection_moves(run):
    pair = run(OneAddress)

    async def scenario():
        connection = Connection(parse_address(pair.url), 10, Telemetry())

        async def roles():
            replies = await asyncio.gather(*(connection.command("ROLE") for _ in range(8)))
            return {reply[0] for reply in replies}

        assert await roles() == {b"master"}
        pair.fail_over()
        assert await roles() == {b"slave"}
        await connection.check_writable(b"key")
        assert await roles() == {b"master"}
        await connection.close()

    asyncio.run(scenario())


def test_a_slot_is_followed_to_a_new_empty_master(connect, cluster):
    connection, keys = connect(cluster.url), [b"{moving}a", b"{moving}b"]
    connection.commands([("SET", key, key) for key in keys])
    reads, target = [("GET", key) for key in keys], cluster.add_master()
    slot = key_slot(keys[0])
    source = cluster.owner(slot)
    with cluster.migrating(slot, target) as move:
        assert move(1) == 1
        assert connection.commands([*reads, ("SET", b"{moving}new", 1)]) == [*keys, b"OK"]
        with pytest.raises(StoreError, match="rehashing"):
            connection.command("MGET", *keys)
        assert move(1) == 1
        assert connection.command("MGET", *keys) == keys
    assert connection.commands(reads) == keys
    assert target.client.dbsize() == 3
    with cluster.migrating(slot, source):
        pass
    assert connection.commands(reads) == keys


def test_a_cluster_that_moved_is_found_behind_its_configured_address(connect, run, cluster):
    old = run(Cluster)
    with Proxy(old.master.port) as name:
        connection = connect(name.url.replace("redis", "redis+cluster"))
        assert connection.command("SET", "moved", "old")
        name.target = cluster.master.port
        old.close()

        wait_until(lambda: connection.commands([("SET", "moved", "new")]) == [b"OK"])
    assert cluster.owner(key_slot(b"moved")).client.get("moved") == b"new"
