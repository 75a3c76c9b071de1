import random

import pytest

from app.series.times import parse_time
from tests.support.rig import START


@pytest.mark.parametrize("durable", ["false", "true"])
def test_the_slowest_traces_come_through_every_stage(rig, durable):
    replica, rng = rig.keeper(), random.Random(1)
    sent = [
        {
            "name": "m",
            "labels": {"host": f"h{n % 20}"},
            "value": rng.random(),
            "timestamp": START - n * 7.25,
            "trace_id": f"<{n}>",
        }
        for n in range(600)
    ]
    for half in (sent[::2], sent[1::2]):
        replica.post([*half, {"name": "m", "value": 99}], params={"durable": durable}).raise_for_status()
    for stage in (list, replica.flush, replica.settle, replica.compact_all):
        stage()
        for params, wanted in (
            ({"match": "m"}, sent),
            ({"match": 'm{host="h3"}', "window": "3h"}, sent[3::20]),
            ({"match": "m", "from_": START - 3600, "to": START - 600}, sent[83:497]),
        ):
            found = replica.get("/v1/exemplars", limit=5, **params)["exemplars"]
            slowest = sorted(wanted, key=lambda sample: -sample["value"])[:5]
            assert [entry | {"time": parse_time(entry["time"])} for entry in found] == [
                {name.removesuffix("stamp"): value for name, value in sample.items()} for sample in slowest
            ]
    replica.delete('m{host!="h3"}')
    assert {entry["labels"]["host"] for entry in replica.get("/v1/exemplars", match="m")["exemplars"]} == {
        "h3"
    }


def test_blocks_of_series_with_no_traces_are_not_read_for_them(rig):
    replica = rig.keeper()
    replica.write("m", [1])
    replica.compact_all()
    for file in rig.files("[0-9a]*/*"):
        file.unlink()
    answer = replica.get("/v1/exemplars", match="m")
    assert (answer["exemplars"], answer["partial"]) == ([], False)


def test_a_large_batch_keeps_each_exemplar_once(replica):
    replica.post(
        [{"name": "m", "labels": {"n": n % 3}, "value": n, "trace_id": str(n)} for n in range(20_000)]
    )
    found = replica.get("/v1/exemplars", match="m", limit=100)["exemplars"]
    assert [int(entry["trace_id"]) for entry in found] == list(range(19_999, 19_984, -1))
