"""Data that a release stored must open in every later one. Never regenerate these fixtures: add new ones.

store-v1.ndjson is a Redis command on each line, with bytes written as Latin-1.
"""

import json
from pathlib import Path

import pytest

from tests.support.rig import START

FIXTURES = Path(__file__).with_name("fixtures")


def load_store_keys(rig):
    for line in (FIXTURES / "store-v1.ndjson").read_text().splitlines():
        command, key, *arguments = (word.encode("latin-1") for word in json.loads(line))
        rig.redis.execute_command(command.decode(), key.replace(b"ogive", rig.prefix.encode(), 1), *arguments)


def load_store(rig):
    load_store_keys(rig)
    return rig.replica()


def load_backup(rig):
    replica = rig.replica()
    replica.restore(FIXTURES / "backup-v1.bin")
    return replica


@pytest.mark.parametrize("load", [load_store, load_backup])
def test_version_1_opens_whole_and_takes_more(rig, load):
    rig.now = START + 30
    replica = load(rig)
    answer = replica.get(match='{__name__=~".+"}', without="__name__", q=0.5)
    assert not answer["partial"]
    assert [(r["labels"], r["count"], r["sum"], r["min"], r["max"]) for r in answer["results"]] == [
        ({"route": "/cart"}, 6, 36.5, 2.5, 9),
        ({"route": "/pay", "é": '"x"'}, 1000, 500_500, 1, 1000),
    ]
    assert answer["results"][1]["quantiles"]["0.5"] == pytest.approx(500, abs=2)
    assert [replica.count("http.ms", window=window) for window in ("5m", "2h")] == [5, 1005]
    replica.write("http.ms", [1], labels={"route": "/cart"})
    replica.settle()
    assert replica.count('http.ms{route="/cart"}') == 7
    assert 'http_ms_count{route="/cart"} 7\n' in replica.ask("/metrics").text


def test_an_idempotency_key_of_version_1_still_holds(rig):
    rig.now = START + 30
    replica = load_store(rig)
    body = b'{"name":"http.ms","values":[4.0],"labels":{"route":"/cart"}}'
    assert replica.post(body, headers={"idempotency-key": "k"}).headers["idempotent-replayed"] == "true"
