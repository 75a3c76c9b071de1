"""What a query reads, and what the limits make of that."""

import asyncio
from collections import Counter

import pytest

from app.history.reader import BlockReader
from app.query import reading
from app.query.budget import Budget, Cost
from app.settings import Settings
from tests.support.rig import START, refused

FLEET = [{"host": f"h{n // 4}", "route": f"r{n % 4}", "env": "prod"} for n in range(400)]


def write_minutes(replica, minutes):
    times = [replica.rig.now - 60 * minute for minute in range(minutes)]
    samples = [{"name": "m", "labels": labels, "value": 1, "timestamp": t} for t in times for labels in FLEET]
    replica.post(samples).raise_for_status()


@pytest.fixture
def reads(monkeypatch):
    """Counts the reads of series' own rows, of rollups, and of recent rows in memory."""
    counts = Counter()

    def counted(owner, name):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: counts.update([name]) or method(*a, **k))

    for owner, name in ((BlockReader, "rows"), (BlockReader, "rollup"), (reading, "chunk_share")):
        counted(owner, name)
    return counts


@pytest.mark.parametrize(
    ("match", "by", "rolled"),
    [
        ("m", "", True),
        ("m", "route", True),
        ('m{route=~"r[12]",env="prod",absent=""}', "", True),
        ('{__name__=~"m|other"}', "__name__,env", True),
        ("m", "host", False),
        ('m{host!="h7"}', "", False),
    ],
)
def test_rollups_answer_for_a_name_and_for_labels_with_few_values(rig, reads, match, by, rolled):
    replica = rig.keeper()
    write_minutes(replica, 5)
    replica.compact_all()
    reads.clear()
    assert replica.get(match=match, by=by, window="10m", step="1m")["results"]
    assert set(reads) == ({"rollup"} if rolled else {"rows"})


def test_a_refresh_reads_only_what_is_new_and_never_a_deleted_series(rig, reads):
    replica = rig.keeper()
    write_minutes(replica, 30)
    replica.compact_all()
    rig.now += 60
    query = {"match": 'm{host!="h7"}', "window": "20m", "step": "1m"}
    assert replica.count(**query) == 20 * 396
    reads.clear()
    assert replica.get("/v1/histogram", **query)["results"] and not reads
    rig.now += 60
    write_minutes(replica, 1)
    assert replica.count(**query) == 20 * 396 and reads == {"chunk_share": 1}
    replica.delete('m{route="r0"}')
    assert replica.count(**query) == 20 * 297


def test_the_cache_keeps_to_its_size(rig):
    replica = rig.keeper(max_cache_bytes="200KB")
    write_minutes(replica, 10)
    replica.compact_all()
    for host in range(60):
        assert replica.count(f'm{{host!="h{host}"}}', window="1h", step="1m") == 3960
        assert 0 < replica.service.engine.cache_bytes <= 200 << 10


def test_the_limit_on_cells_counts_a_rollup_as_one_series(rig):
    replica = rig.keeper(max_query_cells=2000)
    write_minutes(replica, 10)
    query = {"match": "m", "from_": START - 540, "to": START + 60, "step": "1m"}
    assert refused(replica.ask("/v1/quantile", **query), 400, "max_query_cells")
    replica.compact_all()
    assert replica.count(**query) == 4000
    assert refused(replica.ask("/v1/quantile", by="host", **query), 400, "max_query_cells")
    # One step has many buckets, but is within the limit by its steps.
    assert replica.count("m", by="host", from_=START - 540, to=START + 60) == 4000


def test_a_query_that_is_heavy_only_by_its_buckets_waits_for_a_place():
    async def run():
        budget, deep = Budget(Settings(max_heavy_queries=1)), Cost(10, buckets=10**6, digests=10**6)
        with budget.ticket() as second:
            with budget.ticket() as first:
                await first.admit(deep)
                waiting = asyncio.create_task(second.admit(deep))
                await asyncio.sleep(0.05)
                assert not waiting.done()
            await waiting
            assert budget.heavy == 1

    asyncio.run(run())
