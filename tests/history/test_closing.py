"""Segments become blocks and then leave Redis."""

from tests.service.test_damage import DURABLE, state


def test_on_a_cluster_closed_segments_go_after_a_delay_however_often_it_closes(rig, monkeypatch):
    replica = rig.replica(shards=1, compaction_interval="2s")
    monkeypatch.setattr(replica.service.store.connection.address, "kind", "cluster")
    waiting = []
    for _ in range(20):
        replica.write("m", [1], params=DURABLE)
        replica.settle()
        waiting.append(rig.redis.hlen(replica.service.store.shards[0].segments))
    # The delay is five closings long. No segment goes sooner, and none stays for over twice that.
    assert waiting[:5] == [1, 2, 3, 4, 5]
    assert min(waiting[5:]) >= 5 and max(waiting) <= 10
    for _ in range(2):
        rig.now += 10
        replica.compact()
    assert rig.names("*:segments") == [] and state(replica) == (False, 20)
