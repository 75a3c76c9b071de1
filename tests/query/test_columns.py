from collections import Counter

from fuzz import columns


def test_columns_agree_with_the_library_and_survive_damage():
    totals = sum(map(columns.case, range(40)), Counter())
    assert totals["found damaged"] > 400
