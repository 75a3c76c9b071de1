import asyncio
import random
import socket
from collections import Counter

import numpy as np
import pytest

from app.errors import LimitExceeded
from app.ingest.cardinality import TooManySeries
from app.ingest.statsd import StatsdListener
from app.series.identity import describe
from app.series.limits import Limits
from app.telemetry import Telemetry

NOW = 1_700_000_000.0


def receive(*datagrams, check=lambda keys: None):
    """What a listener makes of datagrams that are queued when it closes: samples, and dropped lines."""
    samples, dropped = [], Counter()

    def accept(batch):
        check({row[0] for row in batch.rows})
        for key, values, weights, time in batch.rows:
            values = np.atleast_1d(values).tolist()
            weights = [1] * len(values) if weights is None else np.atleast_1d(weights).tolist()
            samples.extend((describe(key), *pair, time) for pair in zip(values, weights, strict=True))

    async def listen():
        with socket.socket(type=socket.SOCK_DGRAM) as ours, socket.socket(type=socket.SOCK_DGRAM) as theirs:
            ours.bind(("127.0.0.1", 0))
            ours.setblocking(False)
            listener = StatsdListener(ours, Limits(), lambda: NOW, accept, Telemetry(statsd_dropped=dropped))
            listener.start()
            for datagram in datagrams:
                theirs.sendto(datagram, ours.getsockname())
                await asyncio.sleep(0)
            listener.close()

    asyncio.run(listen())
    return samples, dropped


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (b"a.b:12.5|ms", [("a.b", 12.5, 1, None)]),
        (b"a:-1e3|h\r\n", [("a", -1000, 1, None)]),
        (b"a:1:2|d|@0.25", [("a", 1, 4, None), ("a", 2, 4, None)]),
        (b"a:1|ms:2|ms|@0.5", [("a", 1, 1, None), ("a", 2, 2, None)]),
        (b"a:1|d|#url:http://x,canary,e:|@0.5", [('a{canary="true",url="http://x"}', 1, 2, None)]),
        (b"a:1|d|#k:y,k:x|c:abc|e:it-false|card:low", [('a{k="x,y"}', 1, 1, None)]),
        (b"a:1|d|T1699999000", [("a", 1, 1, 1699999000)]),
        ("é:1|ms".encode(), [("é", 1, 1, None)]),
    ],
)
def test_lines(line, expected):
    assert receive(line) == (expected, {})


@pytest.mark.parametrize(
    ("reason", "lines"),
    [
        ("unsupported_type", [b"a:1|c", b"a:+1|g", b"a:x|s", b"_e{1,1}:a|b|#k:v", b"_sc|db|0"]),
        ("malformed", [b"a", b"a:1", b"a:1|", b"a:1|xx", b"a:1|ms|0.5", b"\xff\0\x01"]),
        ("invalid_value", [b"a|ms", b"a:|ms", b"a:nan|ms", b"a:1e999|h", b"a:1_0|d", b"a:1:x|d", b"a:1,5|d"]),
        ("invalid_rate", [b"a:1|ms|@0", b"a:1|ms|@2", b"a:1|ms|@nan", b"a:1|ms|@"]),
        ("invalid_name", [b":1|ms", b"\xff:1|ms", b"a:1|ms|#k:\xff", b"a:1|ms|#__name__:b"]),
        ("invalid_timestamp", [b"a:1|d|Tx", b"a:1|d|T-1", b"a:1|d|Tnan"]),
        ("max_future", [b"a:1|d|T1800000000"]),
        ("max_weight", [b"a:1|ms|@1e-300"]),
        ("max_name_bytes", [b"a" * 600 + b":1|ms"]),
    ],
)
def test_bad_lines_are_counted_and_spare_their_neighbours(reason, lines):
    datagram = b"\n".join([b"a:7|ms", *lines, b"", b"a:8|ms", *lines])
    assert receive(datagram) == ([("a", 7, 1, None), ("a", 8, 1, None)], {reason: 2 * len(lines)})


@pytest.mark.parametrize("cap", ["max_series", "max_series_per_name"])
def test_an_exploding_label_spares_the_others_and_costs_few_refusals(cap):
    refusals = []

    def check(keys):
        if new := keys - {b"old"}:
            refusals.append(new)
            raise TooManySeries(cap, "too many", new)

    lines = [b"new:1:2:3|d|#id:%d" % number for number in range(1000)]
    assert receive(b"\n".join([*lines, b"old:4|ms"]), check=check) == ([("old", 4, 1, None)], {cap: 1000})
    assert len(refusals) == 2


def test_at_the_memory_bound():
    def check(_):
        raise LimitExceeded("max_head_bytes", "full", status=503)

    assert receive(b"a:1:2|d\nb:1|d", b"", b"a:3|d", check=check) == ([], {"max_head_bytes": 3})


def test_any_datagram_gives_valid_samples_or_is_counted():
    rng = random.Random(7)
    parts = [
        *(bytes([byte]) for byte in b"::||@#,\n\r\0\xff_T-.e19 a"),
        b"ms",
        b"|d",
        b"nan",
        b"1e308",
        b"|c:",
    ]

    def damaged():
        line = bytearray(
            rng.choice([b"a:1|ms", b"a.b:1:2|d|@0.5|#k:v,w", b"a:1|h:2|h", b"a:1|d|T1699999000"])
        )
        for _ in range(rng.randrange(4)):
            start = rng.randrange(len(line) + 1)
            line[start : start + rng.randrange(3)] = rng.choice(parts)
        return bytes(line)

    samples, dropped = receive(*(b"\n".join([damaged(), damaged(), b"good:1|ms"]) for _ in range(5000)))
    assert sum(sample[0] == "good" for sample in samples) == 5000
    assert len(samples) > 8000 and dropped.total() > 2000
    for _, value, weight, time in samples:
        assert np.isfinite(value) and 1 <= weight <= 1e12 and 0 <= (time or 0) <= NOW + 600
