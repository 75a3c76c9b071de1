import asyncio

from tests.support.rig import refused


def delete(replica, match):
    return replica.request("DELETE", "/v1/series", params={"match": match}).json()


def test_history_goes_and_the_rest_stays(rig, replica):
    for stage in (replica.settle, replica.flush, list):
        for host in "ab":
            replica.write("m", [1], labels={"host": host})
        stage()
    replica.write("m", [1], labels={"host": "a", "only": "in memory"})
    assert delete(replica, 'm{host="a"}') == {"deleted": 2}
    replica.settle()
    assert replica.count("m") == replica.count("m", window="5m") == 3
    assert replica.get("/v1/labels/host/values")["values"] == ["b"]
    replica.write("m", [7], labels={"host": "a"})
    assert replica.get(match='m{host="a"}')["results"][0]["sum"] == 7
    assert refused(replica.request("DELETE", "/v1/series"), 400, "invalid_parameter", "match")


def test_another_replicas_pending_parts_do_not_revive_a_series(rig, replica):
    unaware = rig.replica()
    unaware.write("m", [1])
    unaware.write("kept", [1])
    delete(replica, "m")
    rig.now += 30
    unaware.write("m", [5])
    assert unaware.flush()
    assert (replica.get(match="m")["results"][0]["sum"], replica.count("kept")) == (5, 1)


def test_a_snapshot_in_flight_does_not_revive_a_series(rig, replica, proxy):
    slow = rig.replica(proxy.url)
    slow.write("m", [1])
    write = proxy.hold("write")
    flush = rig.loop.create_task(slow.service.snapshotter.flush())
    assert rig.run(asyncio.to_thread(write.met.wait, 10))
    delete(replica, "m")
    write.released.set()
    assert rig.run(flush)
    assert slow.get("/v1/series")["series"] == []


def test_a_compaction_in_flight_does_not_revive_a_series(rig, replica, proxy):
    slow, moment = rig.replica(proxy.url), rig.now
    replica.write("m", [1])
    replica.settle()
    replica.write("m", [2], params={"durable": "true"}, timestamp=moment)
    rig.now += 20
    swap = proxy.hold("swap")
    work = rig.loop.create_task(slow.service.compactor.run())
    assert rig.run(asyncio.to_thread(swap.met.wait, 10))
    delete(replica, "m")
    replica.write("m", [2], params={"durable": "true"}, timestamp=moment)
    swap.released.set()
    rig.run(work)
    assert replica.count("m") == 1
