"""The compiled scanner may give up on any body, but what it reads must be what the general decoder reads."""

import json
import random
import sys
import threading
import time
import tracemalloc
from collections import Counter

import pytest

from app.errors import InvalidInput
from app.formats import json_samples
from app.formats._scan import Scanner
from app.formats.batch import Batch
from app.formats.json_samples import decode_json
from app.ingest.cardinality import TooManySeries
from app.series.limits import Limits
from fuzz import scanner


@pytest.fixture
def batch():
    return Batch(Limits(), scanner.NOW)


def test_numbers_are_rounded_correctly(batch):
    rng = random.Random(6)
    texts = [repr(rng.lognormvariate(0, 12)) for _ in range(30_000)]
    for _ in range(30_000):
        digits = str(rng.randrange(10 ** rng.randint(1, 22)))
        point = rng.randint(1, len(digits))
        texts.append(f"{rng.choice(('', '-'))}{digits[:point]}.{digits[point:] or 0}e{rng.randint(-25, 25)}")
    # Half way between two doubles, and the nearest numbers to either side.
    for _ in range(10_000):
        half = (2 * rng.randrange(2**52, 2**53) + 1) * 25
        texts += [f"{half + offset}e-2" for offset in (-1, 0, 1)]
    texts += [
        "0",
        "5e-324",
        "1.7976931348623157e308",
        "18446744073709551616",
        "9999999999999999999",
        "0." + "0" * 30 + "1",
    ]
    body = f'{{"name":"m","values":[{",".join(texts)}]}}'.encode()
    assert not Scanner(body, batch, {}).advance(0)
    [(_, values, _, _)] = batch.rows
    assert values.tolist() == [float(text) for text in texts]


def test_mutated_bodies_get_the_same_outcome_from_both():
    outcomes = sum(map(scanner.case, range(15)), Counter())
    assert min(outcomes["scanned"], outcomes["given up"]) > 500
    assert outcomes["named another fault"] < outcomes["given up"] / 20


@pytest.mark.parametrize("form", scanner.FORMS)
def test_the_scanner_reads_every_field_and_kind_of_label_itself(batch, form):
    assert not Scanner(form(scanner.SAMPLES).encode(), batch, {}).advance(0)
    assert batch.accepted == 9


@pytest.mark.parametrize("text", ["/users/{id}", "},", "}}", '"},"value":2}{"name":"n","labels":{"a":"'])
def test_braces_in_a_label_are_text(batch, text):
    sample = {"name": "m", "labels": {"a": text}, "value": 1}
    decode_json(json.dumps([sample] * 2).encode(), batch, {})
    assert batch.rows == [(batch.key("m", {"a": text}), 1, None, None)] * 2


def test_short_lists_keep_their_own_values(batch):
    lists = [list(range(start, start + start % 70 + 1)) for start in range(1000)]
    decode_json(json.dumps([{"name": "m", "values": values} for values in lists]).encode(), batch, {})
    assert [row[1].tolist() for row in batch.rows] == lists


@pytest.mark.parametrize("keys", [{}, None], ids=["scanner", "general decoder"])
def test_a_trace_id_belongs_to_the_largest_value(batch, keys):
    samples = [
        {"name": "a", "values": [-3, -1, -2], "trace_id": "4bf9", "timestamp": 1000},
        {"name": "b", "value": 5, "trace_id": "00f0"},
        *({"name": "c", "value": 9, "trace_id": none} for none in ("", None)),
        {"name": "d", "values": [], "trace_id": "no value"},
    ]
    decode_json(json.dumps(samples).encode(), batch, keys)
    assert batch.exemplars == [(b"a", -1, 1000, b"4bf9"), (b"b", 5, None, b"00f0")]


@pytest.mark.parametrize("keys", [{}, None], ids=["scanner", "general decoder"])
def test_a_refusal_at_the_series_cap_ends_the_decoding(batch, keys):
    heard, refusal = [], TooManySeries("max_series", "too many", [])

    def on_key(key):
        heard.append(key)
        if len(heard) > 10:
            raise refusal

    batch.on_key = on_key
    with pytest.raises(TooManySeries) as raised:
        decode_json(json.dumps([{"name": f"m{n}", "value": 1} for n in range(100)]).encode(), batch, keys)
    assert len(heard) == 11 and raised.value is refusal and refusal.message.startswith("too many")


def test_only_the_odd_samples_reach_the_general_decoder(batch, monkeypatch):
    seen, add = [], json_samples._add
    monkeypatch.setattr(json_samples, "_add", lambda sample, to: (seen.append(sample.name), add(sample, to)))
    plain = '{"name":"m","value":1}\n' * 100
    body = plain + '{"name":"odd","value":1,"weights":[2]}' + plain + '{"name":"bad","value":1,"weight":0}'
    with pytest.raises(
        InvalidInput,
    ) as raised:
        decode_json(body.encode(), batch, {})
    assert seen == ["odd", "bad"] and raised.value.message.startswith("sample 202: weight")


def test_a_late_bad_item_makes_no_objects_of_those_before_it(batch):
    body = b'{"name":"m","values":[' + b"1.5," * 250_000 + b'"x"]}'
    tracemalloc.start()
    try:
        with pytest.raises(InvalidInput, match=r'^values\[250000\]: expected a number, got "x"$'):
            decode_json(body, batch, {})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 16 * 250_000  # a float in a list takes 32 bytes


@pytest.mark.parametrize(
    ("start", "piece", "end"),
    [(b"", b'{"name":"m","value":1}', b""), (b'{"name":"m","values":[', b"1.5e0,1,2,3,", b"1]}")],
    ids=["many samples", "one long list"],
)
def test_other_threads_run_during_a_long_scan(batch, start, piece, end):
    body = start + piece * 700_000 + end

    def ran_during_a_scan():
        scanned = Batch(batch.limits, batch.now)
        reader, ran = Scanner(body, scanned, {b'"m"': b"m"}), False
        thread = threading.Thread(target=reader.advance, args=(0,))
        thread.start()
        while thread.is_alive():
            ran |= reader.number > 0 and not scanned.accepted
            time.sleep(0.001)
        return ran

    interval = sys.getswitchinterval()
    # With so long an interval, this thread runs only if the scanner itself gives way.
    sys.setswitchinterval(100)
    try:
        # A busy machine may not wake this thread during any pause of one scan.
        assert any(ran_during_a_scan() for _ in range(100))
    finally:
        sys.setswitchinterval(interval)
