"""The native stored form."""

import json
from pathlib import Path

import numpy as np
import pytest

from tdigest import NewerFormatError, TDigest
from tests.digest.helpers import QS, assert_sound, digest_of, sealed, stored

# Written by format version 1. Every later release must read these the same way: never regenerate them.
PINNED = json.loads((Path(__file__).parent / "version1.json").read_text())


@pytest.mark.parametrize("name", PINNED)
def test_version_1_stays_readable(name):
    case = PINNED[name]
    digest = TDigest.from_bytes(bytes.fromhex(case["bytes"]))
    assert [digest.compression, digest.scale, digest.count, digest.sum] == case["header"]
    assert np.array([*digest.centroids(), *digest.ranges()]).T.tolist() == case["centroids"]
    if "compact" not in name:
        assert digest.to_bytes().hex() == case["bytes"]


def test_the_example_in_the_specification():
    body = bytes.fromhex("7444 01 12 01 c801 02 0000000000001c40 0000000000003f40 0800 1005")
    assert digest_of([7, 12, 12]).to_bytes() == sealed(body)


@pytest.mark.parametrize("seed", range(5))
def test_sizes_match_the_paper(seed):
    digest = digest_of(np.random.default_rng(seed).random(10**6), compression=100)
    assert len(digest.to_bytes()) < 800 and len(digest.to_bytes(compact=True)) < 500
    assert stored(digest, compact=True).centroids()[0] == pytest.approx(digest.centroids()[0], rel=1e-7)


def test_small_digests_are_small():
    assert len(digest_of([12.345678901234]).to_bytes()) < 32
    assert len(digest_of(np.random.default_rng(0).random(100)).to_bytes()) < 1000


@pytest.mark.parametrize(
    "transform",
    [
        lambda u: 1.7e9 + u,
        lambda u: u * 1e300,
        lambda u: u * 1e-300,
        lambda u: np.where(u < 0.5, u - 1e12, u),
    ],
)
def test_compact_keeps_more_digits_where_float32_would_do_damage(transform):
    digest = digest_of(transform(np.random.default_rng(0).random(50_000)))
    compact = stored(digest, compact=True)
    assert (compact.min, compact.max, compact.sum) == (digest.min, digest.max, digest.sum)
    assert abs(digest.cdf(compact.quantile(QS)) - digest.cdf(digest.quantile(QS))).max() < 3e-4


def test_every_truncation_and_bit_flip_is_damage():
    data = bytes.fromhex(PINNED["continuous"]["bytes"])
    flips = (
        data[:i] + bytes([data[i] ^ 1 << bit]) + data[i + 1 :] for i in range(len(data)) for bit in range(8)
    )
    for damaged in (*(data[:i] for i in range(len(data))), data + b"\0", *flips):
        with pytest.raises(ValueError, match="not a valid digest"):
            TDigest.from_bytes(damaged)


def test_an_impossible_sum_is_refused():
    body = digest_of([7, 12, 12]).to_bytes()[:-4].replace(np.float64(31).tobytes(), np.float64(37).tobytes())
    with pytest.raises(ValueError, match="the sum does not fit"):
        TDigest.from_bytes(sealed(body))


def test_a_newer_version_is_told_from_damage():
    good = digest_of([1]).to_bytes()
    newer = sealed(b"tD\x02 whatever comes next")
    with pytest.raises(NewerFormatError, match="version 2"):
        TDigest.from_bytes(newer)
    with pytest.raises(NewerFormatError, match=r"blobs\[1\]"):
        TDigest.merge_serialized([good, newer])
    with pytest.raises(ValueError, match=r"blobs\[2\].*after the last centroid"):
        TDigest.merge_serialized([good, bytearray(good), sealed(good[:-4] + b"\0")])


@pytest.mark.parametrize("name", PINNED)
def test_altered_content_with_a_valid_checksum_is_refused_or_sound(name):
    rng, original = np.random.default_rng(0), bytes.fromhex(PINNED[name]["bytes"])
    refused = 0
    for _ in range(150):
        body = bytearray(original[:-4])
        body[rng.integers(len(body))] = rng.integers(256)
        try:
            digest = TDigest.from_bytes(sealed(body))
        except ValueError:
            refused += 1
            continue
        digest.merge(digest_of(rng.normal(size=300)))
        assert_sound(digest)
    assert refused


def test_the_checksum_is_zlibs_at_every_length():
    """Long and short inputs take different code, and so does what is left after whole blocks."""
    for size in range(300):
        with pytest.raises(NewerFormatError):
            TDigest.from_bytes(sealed(b"tD\x02" + np.random.default_rng(size).bytes(size)))
