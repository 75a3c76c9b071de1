import pytest

from app.errors import StartupError
from tests.api.test_scrape import scrape


def flipped(value, position):
    return value[:position] + bytes([value[position] ^ 1]) + value[position + 1 :]


@pytest.fixture
def key(rig, replica):
    """The digests key of m{host="bad"}, which has 2 folded samples beside a sound series of 1."""
    replica.write("m", [1, 2], labels={"host": "bad"})
    replica.settle()
    [key] = rig.names("*:s:*")
    replica.write("m", [3], labels={"host": "good"})
    replica.settle()
    return key


def state(replica, **params):
    answer = replica.get(match="m", **params)
    return answer["partial"], answer["results"][0]["count"]


@pytest.mark.parametrize(
    "spoil", [lambda value: flipped(value, 9), lambda value: value[:-3], lambda value: b""]
)
def test_a_damaged_digest_is_left_in_place_and_the_rest_is_served(rig, replica, key, spoil, caplog):
    damaged = spoil(rig.redis.hget(key, "all"))
    rig.redis.hset(key, "all", damaged)
    assert state(replica) == (True, 1)
    assert 'm{host="bad"}, field all' in caplog.text
    assert state(replica, window="5m") == (False, 3)
    assert not replica.get(match='m{host="good"}')["partial"]
    for count in (2, 3):
        replica.write("m", [4], labels={"host": "bad"})
        assert state(replica) == (True, count)
        replica.settle()
        assert state(replica) == (True, count)
    assert (rig.redis.hget(key, "all"), rig.names("*:p:*")) == (damaged, [])
    samples = scrape(replica)
    assert samples["m_count", ("host", "bad")] == 4
    assert samples["ogive_damaged_values_total",] > 0


@pytest.mark.parametrize("position", [3, 45])
def test_a_damaged_part_is_left_and_its_neighbours_are_folded(rig, replica, key, position):
    for value in (4, 5, 6):
        replica.write("m", [value], labels={"host": "bad"}, params={"durable": "true"})
    [parts] = rig.names("*:p:*")
    damaged = flipped(rig.redis.lindex(parts, 1), position)
    rig.redis.lset(parts, 1, damaged)
    assert state(replica) == (True, 5)
    replica.settle()
    assert state(replica) == (True, 5)
    assert rig.redis.lrange(parts, 0, -1) == [damaged]
    samples = scrape(replica)
    assert ("m_count", ("host", "bad")) not in samples
    assert samples["m_count", ("host", "good")] == samples["ogive_scrape_partial",] == 1


def test_damaged_totals_are_rebuilt(rig, replica, key):
    rig.redis.hset(key, "totals", b"junk")
    assert ("m_count", ("host", "bad")) not in scrape(replica)
    replica.write("m", [4], labels={"host": "bad"})
    replica.settle()
    assert scrape(replica)["m_count", ("host", "bad")] == 3


def test_a_key_of_the_wrong_type_spoils_only_its_series(rig, replica, key):
    rig.redis.set(key, "junk")
    for host in ("bad", "good"):
        replica.write("m", [4], labels={"host": host})
    replica.settle()
    assert state(replica) == (True, 3)
    assert rig.redis.get(key) == b"junk"


def test_a_store_of_a_newer_format_is_not_touched(rig, replica, key):
    rig.redis.hset(f"{rig.prefix}:{{meta}}:store", "format", 2)
    before = [rig.redis.dump(name) for name in rig.names()]
    with pytest.raises(StartupError, match="newer Ogive"):
        rig.replica(tiers="1s:1h")
    assert [rig.redis.dump(name) for name in rig.names()] == before


def test_a_replica_carries_on_when_the_store_comes_back_empty(rig, replica, key):
    rig.redis.delete(*rig.names())
    rig.run(replica.service.deletions.poll())
    replica.write("m", [4], labels={"host": "bad"})
    replica.settle()
    assert state(rig.replica()) == (False, 1)
