from tests.faults.run import fault_run

# Each kill costs a restart, so the whole list is left to the fault run itself.
KINDS = [
    *(
        "kill_before_commit",
        "pause_before_commit",
        "cut_write_reply",
        "cut_commit_reply",
        "kill_store",
        "fill_store",
    ),
    *("kill_at rewriting part", "history_is full", "history_is_absent", "spoil_block truncated"),
]


def test_one_fault_of_most_kinds(tmp_path):
    load, done = fault_run(tmp_path, count=len(KINDS), seed=1, only=KINDS)
    assert load.problems == []
    assert len(done) == len(KINDS) and load.retries and load.reads > load.partial_reads
