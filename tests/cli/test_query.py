import csv
import io
import json
import time

import pytest


@pytest.fixture
def metric(server, name):
    server.write(name, range(1, 101), labels={"host": "a"})
    server.write(name, [1000.5, 2000], labels={"host": "東京"})
    return name


def test_table(ogive, metric):
    result = ogive(
        "query", metric, "--by", "host", "--window", "15m", "-q", "0.5", "-q", "p99", "--cdf", "25"
    )
    assert result.err.startswith("From 20") and result.err.count("\n") == 1
    assert result[:2] == (
        0,
        "host  count    mean     min     p50   p99   max    <=25\n"
        "a       100    50.5       1      50    99   100  25.00%\n"
        "東京      2  1500.2  1000.5  1000.5  2000  2000   0.00%\n",
    )


def test_a_mistyped_label_is_pointed_out(ogive, metric):
    assert ogive("query", metric, "--by", "host,hots").err == (
        "Warning: none of these series has the label 'hots'.\n"
    )


def test_json_and_csv(ogive, metric):
    arguments = ["query", f'{metric}{{host="a"}}', "-q", "0.5,0.999", "--cdf", "25"]
    (result,) = json.loads(ogive(*arguments, "--json").out)["results"]
    assert (result["quantiles"], result["cdf"]) == ({"0.5": 50, "0.999": 100}, {"25": 0.25})
    assert (
        ogive(*arguments, "--csv").out == "count,mean,min,p50,p99.9,max,cdf_25\n100,50.5,1,50,100,100,0.25\n"
    )


def test_steps(ogive, metric):
    out = ogive("query", metric, "--window", "5m", "--step", "1m", "--cdf", "5000", "--csv").out
    rows = [row for row in csv.DictReader(io.StringIO(out)) if row["count"] != "0"]
    assert sum(int(row["count"]) for row in rows) == 102
    assert all(row["time"].endswith(":00Z") and row["cdf_5000"] == "1" for row in rows)


@pytest.mark.parametrize(
    ("flags", "code", "said"),
    [
        (["--max", "p99=2000"], 0, "Within budget: p99 <= 2000"),
        (["--max", "p50=60", "--max", "mean=100"], 0, "Within budget"),
        (["--max", "p50=60", "--by", "host"], 1, 'p50 is 1000.5, over 60 {host="東京"}'),
        (["--max", "0.999=1999.9", "-q", "0.5"], 1, "p99.9 is 2000, over 1999.9"),
        (["--max", "max=1", "--max", "p99=1"], 1, "over budget 2 times"),
        (["--max", "p99=1", "--from", "2020-01-01T00:00:00Z", "--to", "2020-01-02T00:00:00Z"], 3, "no data"),
        (["--max", "p99=250ms"], 2, "own unit"),
        (["--max", "p99=nan"], 2, "expected a budget"),
        (["--max", "p999=1"], 2, "expected a quantile"),
        (["-q", "99"], 2, "0.99"),
        (["--window", "soon"], 2, "window"),
        (["--json", "--csv"], 2, "not both"),
    ],
)
def test_exit_codes(ogive, metric, flags, code, said):
    result = ogive("query", metric, *flags)
    assert result.code == code and said in result.err


def test_no_data_fails_only_a_gate(ogive, name):
    assert ogive("query", name)[:2] == (0, "")
    assert ogive("query", name, "--max", "p99=1").code == 3
    assert json.loads(ogive("query", name, "--json").out)["results"] == []


def test_a_partial_answer_never_passes_a_gate(ogive, metric, proxy):
    url = proxy(lambda _, forward: (200, json.dumps(json.loads(forward()[1]) | {"partial": True}).encode()))
    assert ogive("query", metric, "--url", url, "--max", "p99=5000").code == 7
    shown = ogive("query", metric, "--url", url)
    assert shown.code == 0 and "partial" in shown.err


def test_a_widened_range_never_passes_a_gate(ogive, serve, name, monkeypatch):
    server = serve("--tiers", "10s:15m,1d:30d")
    monkeypatch.setenv("OGIVE_URL", server.url)
    start = (int(time.time()) // 86400 - 10) * 86400
    server.write(name, [20] * 20, timestamp=start + 1000)
    server.write(name, [900, 950], timestamp=start)
    result = ogive("query", name, "--from", start, "--to", start + 300, "--max", "p50=100")
    assert result.code == 7 and "Warning: range widened from 5m" in result.err
    advice = result.err.split()[-4:]
    assert f"From {advice[1]} to {advice[3]}." in result.err
    assert ogive("query", name, *advice, "--max", "p50=100").code == 0


@pytest.mark.parametrize("text", ["\x1b[2J\x9b\u202e\n", "[red]x[/red]", "=1+1", "@x\r=2", 'a"\\é😀\x7f'])
def test_labels_stay_text(ogive, server, name, text):
    server.write(name, [1], labels={"k": text, text: "v"})
    for arguments in (["query", name, "--without", "x", "--max", "max=0"], ["series", name]):
        result = ogive(*arguments)
        assert all(line.isprintable() for line in (result.out + result.err).split("\n"))
        assert not text.startswith("[") or text in result.out
        rows = list(csv.reader(io.StringIO(ogive(*arguments, "--csv").out)))
        assert len(rows) == 2 and not any(cell.startswith(("=", "@")) for row in rows for cell in row)
    assert server.count(result.out.strip()) == 1


def test_series_pages_through_everything(ogive, server, name, monkeypatch):
    monkeypatch.setattr("app.cli.series._PAGE", 2)
    for host in "abcde":
        server.write(name, [1], labels={"host": host})
    assert ogive("series", name).out.split() == [f'{name}{{host="{host}"}}' for host in "abcde"]
    assert len(json.loads(ogive("series", name, "--json").out)["series"]) == 5
    limited = ogive("series", name, "--limit", 3)
    assert len(limited.out.split()) == 3 and "3 of 5" in limited.err
    assert ogive("series", f"{name}_none") == (0, "", "No series match.\n")
