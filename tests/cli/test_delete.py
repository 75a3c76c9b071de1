import pytest


@pytest.fixture
def metric(server, name):
    server.http.post("/v1/samples", json=[{"name": name, "labels": {"n": n}, "value": 1} for n in range(23)])
    return name


@pytest.mark.parametrize(
    ("flags", "typed", "code", "said"),
    [
        ([], "n\n", 1, "Delete 23 series"),
        ([], "\n", 1, "nothing was deleted"),
        ([], "", 2, "--yes"),
        (["--dry-run", "--yes"], "y\n", 0, "Would delete 23 series."),
    ],
)
def test_nothing_is_deleted_without_a_yes(ogive, server, metric, flags, typed, code, said):
    result = ogive("delete", metric, *flags, stdin=typed)
    assert result.code == code and said in result.err and "and 3 more" in result.err
    assert len(result.out.splitlines()) == 20
    assert server.count(metric) == 23


@pytest.mark.parametrize(("flags", "typed"), [([], "y\n"), (["--yes"], "")])
def test_what_was_shown_is_deleted(ogive, server, metric, flags, typed):
    result = ogive("delete", f'{metric}{{n="1"}}', *flags, stdin=typed)
    assert result[:2] == (0, f'{metric}{{n="1"}}\n') and result.err.endswith("Deleted 1 series.\n")
    assert server.count(metric) == 22
    assert ogive("delete", f'{metric}{{n="1"}}') == (0, "", "No series match.\n")


def test_a_token_that_may_not_delete_is_refused_before_the_question(ogive, serve, monkeypatch):
    guarded = serve(env={"OGIVE_READ_TOKEN": "r" * 24, "OGIVE_ADMIN_TOKEN": "a" * 24})
    denied = ogive("delete", "m", "--url", guarded.url, "--token", "r" * 24)
    assert denied.code == 6 and "admin" in denied.err
    monkeypatch.setenv("OGIVE_ADMIN_TOKEN", "a" * 24)
    assert ogive("delete", "m", "--url", guarded.url).code == 0
