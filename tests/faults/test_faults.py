from tests.faults.run import fault_run


def test_one_fault_of_each_kind(tmp_path):
    load, done = fault_run(tmp_path, count=8, seed=1)
    assert load.problems == []
    assert len(done) == 8 and load.retries and load.reads > load.partial_reads
