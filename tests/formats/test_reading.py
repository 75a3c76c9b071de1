import math
import struct
import tracemalloc

import pytest

from tdigest import formats
from tests.formats.helpers import BINARY, FOREIGN, digest_of, java

# What PostgreSQL 15 with tdigest 1.4.0 gave for tdigest(i * 1.1, 10) over generate_series(1, 20).
POSTGRES = {
    "text": "flags 1 count 20 compression 10 centroids 8 (1.100000, 1) (2.200000, 1) (3.850000, 2) "
    "(7.150000, 4) (13.200000, 7) (18.700000, 3) (20.900000, 1) (22.000000, 1)\n",
    "json": '{"flags": 1, "count": 20, "compression": 10, "centroids": 8, '
    '"mean": [1.1, 2.2, 3.85, 7.15, 13.2, 18.7, 20.9, 22], "count": [1, 1, 2, 4, 7, 3, 1, 1]}',
    "send": r"\x0000000100000000000000140000000a000000083ff199999999999a0000000000000001400199999999999a"
    "0000000000000001400ecccccccccccd0000000000000002401c99999999999a0000000000000004402a666666666667"
    "00000000000000074032b3333333333300000000000000034034e6666666666600000000000000014036000000000000"
    "0000000000000001",
}
SAMPLE = digest_of([1.5, 2, 2, 2, 300, 4000])


@pytest.mark.parametrize(
    ("data", "name"),
    [(text, "postgres") for text in POSTGRES.values()]
    + [(POSTGRES["json"], "json"), (bytes.fromhex(POSTGRES["send"][2:]), "postgres")],
)
def test_every_output_of_postgres_loads(data, name):
    means, weights = formats.loads(data, name).centroids()
    assert means == pytest.approx([1.1, 2.2, 3.85, 7.15, 13.2, 18.7, 20.9, 22], rel=1e-15)
    assert weights.tolist() == [1, 1, 2, 4, 7, 3, 1, 1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_needs_only_means(encoding):
    digest = formats.loads('{"means": [1, 2, 4]}'.encode(encoding), "json")
    assert (digest.count, digest.sum, digest.quantile(0.5), digest.compression) == (3, 7, 2, 200)


def test_json_exact_marks_repeated_values():
    text = '{"means": [1, 5, 9], "weights": [1, 100, 1]%s}'
    assert formats.loads(text % ', "exact": [1]', "json").quantile([0.1, 0.9]).tolist() == [5, 5]
    low, high = formats.loads(text % "", "json").quantile([0.1, 0.9])
    assert low < 5 < high


def test_layouts_of_java_3_1():
    merging = struct.pack(">iddffiii4d", 1, 1, 3, 100, 100, 210, 500, 2, 1, 1, 4, 3)
    avl = struct.pack(">idi2d2i", 1, 100, 2, 1, 3, 1, 4)
    for data, name in [(merging, "java"), (avl, "java-avl")]:
        digest = formats.loads(data, name)
        assert (digest.count, digest.sum, digest.min, digest.max, digest.compression) == (5, 13, 1, 3, 100)


@pytest.mark.parametrize("name", [name for name in BINARY if "java" in name])
def test_unused_end_of_a_byte_buffer_is_ignored(name):
    assert formats.loads(memoryview(formats.dumps(SAMPLE, name) + bytes(1000)), name).count == 6


def test_means_that_only_rounding_disordered_load():
    value = 0.8046947099707735
    digest = formats.loads(java([(math.nextafter(value, 1), 3), (value, 4)], value, value), "java")
    assert [part.tolist() for part in digest.centroids()] == [[value], [7]]


@pytest.mark.parametrize(("given", "used"), [(2, 10), (100.5, 101), (1e9, 100_000)])
def test_compression_is_brought_into_range(given, used):
    assert formats.loads(java([(1, 1), (3, 1)], compression=given), "java").compression == used


@pytest.mark.parametrize("name", formats.NAMES)
def test_truncated_and_overlong_input_is_refused(name):
    data = formats.dumps(SAMPLE, name)
    for damaged in [data[:length] for length in range(len(data))] + [data + b"x"]:
        with pytest.raises(ValueError):
            formats.loads(damaged, name)


@pytest.mark.parametrize("written", formats.NAMES)
@pytest.mark.parametrize("name", FOREIGN)
@pytest.mark.parametrize("values", [[1], [1, 2], [1.5, 2, 2, 2, 300, 4000]], ids=len)
def test_the_wrong_format_name_never_gives_other_numbers(written, name, values):
    try:
        digest = formats.loads(formats.dumps(digest_of(values), written), name)
    except ValueError as error:
        assert str(error).startswith(f"not a valid {name} digest: ")
    else:
        assert (digest.count, digest.sum) == (len(values), sum(values))


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("java", java([], length=2**31 - 1)),
        ("java-avl", java([], length=2**31 - 1)),
        ("java-avl-small", struct.pack(">idddi", 2, 1, 3, 100, 2**31 - 1)),
        ("datasketches", struct.pack("<BBBHB2xIIdd", 2, 1, 20, 100, 0, 2**32 - 1, 2**32 - 1, 1, 3)),
        ("postgres", struct.pack(">iqii", 1, 5, 100, 2**31 - 1)),
    ],
)
def test_a_huge_announced_length_allocates_nothing(name, data):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="truncated"):
            formats.loads(data, name)
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()


def sketch(*body, layout, length=2, buffered=0):
    return struct.pack(f"<BBBHB2xIIdd{layout}", 2, 1, 20, 100, 0, length, buffered, 1, 3, *body)


PG = "flags 1 count 2 compression 10 centroids 2"
REFUSED = [
    ("java", java([(3, 1), (1, 1)]), "mean 1 must be in ascending order, got 1.0"),
    ("java", java([(1, 1), (math.nan, 1)]), "mean 1 must be finite, got nan"),
    ("java", java([(1, 1), (4, 1)]), "mean 1 must be within min..max"),
    ("java", java([(1, 0), (3, 1)]), "weight 0 must be positive and finite, got 0.0"),
    ("java", java([(1, math.inf), (3, 1)]), "weight 0 must be positive and finite"),
    ("java", java([(1, 1e308), (3, 1e308)]), "weight"),
    ("java", java([(1, 1)], low=-math.inf), "min and max must be finite"),
    ("java", java([(1, 1)], compression=math.nan), "compression must be"),
    ("java", java([(1, 1)]), "one value, but min 1.0 and max 3.0"),
    ("java", java([], length=-1), "negative"),
    ("java", "text", "must be given as bytes, got str"),
    ("java", formats.dumps(SAMPLE, "java-avl"), "the format java-avl reads"),
    ("java-avl", struct.pack(">idddidi", 1, 1, 1, 100, 1, 1, -5), "weight 0 must be positive"),
    ("java-avl", struct.pack(">idddi2f2B", 2, 1, 3, 100, 2, 3, -2, 1, 1), "ascending order"),
    ("java-avl", struct.pack(">idddi2f", 2, 1, 3, 100, 2, 1, 2) + b"\x81" * 9 + b"\1\1", "more than 8 bytes"),
    ("datasketches", sketch(3, 1, 1, 1, layout="dQdQ"), "ascending order"),
    ("datasketches", sketch(1, 1, 3, 2**64 - 1, layout="dQdQ"), "above the limit of 2^53"),
    (
        "datasketches",
        sketch(1, math.inf, layout="dd", length=0, buffered=2),
        "buffered value 1 must be finite",
    ),
    ("datasketches", bytes([1, 1, 15, 100, 0, 1, 0, 0]), "got version 1 of type 15"),
    ("postgres", f"{PG} (2, 1) (1, 1)", "ascending order"),
    ("postgres", f"{PG} (1, 1) (NaN, 1)", "centroid 1 must look like"),
    ("postgres", f"{PG} (1, 1) (1e999, 1)", "mean 1 must be finite"),
    ("postgres", f"{PG} (1, 1) (2, 2)", "count is 2, but the centroids add up to 3"),
    ("postgres", f"{PG} (1, 2)", "announces 2 centroids, and has 1"),
    ("postgres", PG.replace("flags 1", "flags 2") + " (1, 1) (2, 1)", "flags must be 0 or 1"),
    ("json", '{"flags": 1, "compression": 10, "centroids": 1, "mean": [1], "count": [1]}', "drop the first"),
    ("json", '{"means": [1], "weight": [2]}', "unknown field 'weight'"),
    ("json", '{"means": [1], "means": [2]}', "means appears twice"),
    ("json", '{"weights": [1]}', "means is missing"),
    ("json", '{"means": [1, 2], "weights": [1]}', "2 means but 1 weights"),
    ("json", '{"means": [2, 1]}', "ascending order"),
    ("json", '{"means": [1, NaN]}', "means[1] must be a finite number, got nan"),
    ("json", '{"means": [true]}', "means[0] must be a finite number, got True"),
    ("json", '{"means": [%s]}' % ("9" * 400), "means[0] must be a finite number"),
    ("json", '{"means": {}}', "means must be an array of numbers, got an object"),
    ("json", '{"means": [1, 2], "count": 5}', "count is 5.0, but the weights add up to 2.0"),
    ("json", '{"means": [1, 2], "sum": 500}', "sum 500.0 is impossible"),
    ("postgres", PG + " (1, 1)" * 100_001, "more than 100000 centroids"),
    ("json", '{"means": [1], "exact": [1]}', "the index of one of the 1 means"),
    ("json", '{"means": [1], "scale": "k9"}', "scale"),
    ("json", '{"version": 2, "new": 1}', "reads version 1, got 2"),
    ("json", "[1, 2]", "expected a JSON object"),
    ("json", "[" * 100_000, "nested too deeply"),
    ("json", b"\xff\xff", "expected text"),
]


@pytest.mark.parametrize(("name", "data", "cause"), REFUSED, ids=[f"{case[0]} {case[2]}" for case in REFUSED])
def test_bad_content_is_refused_with_its_cause(name, data, cause):
    with pytest.raises(ValueError) as caught:
        formats.loads(data, name)
    assert cause in str(caught.value)
