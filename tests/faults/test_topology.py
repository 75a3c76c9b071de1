from tests.faults.topology import reshard


def test_resharding_onto_a_new_master_under_load(tmp_path):
    load = reshard(tmp_path, seed=1, replicas=1, requests=20)
    assert load.problems == []
    assert load.reads > load.partial_reads
