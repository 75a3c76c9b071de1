"""The native stored form."""

import json
import math
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest

from tdigest import NewerFormatError, TDigest, formats
from tests.digest.helpers import QS, assert_sound, digest_of, sealed, stored

# Every later release must read these the same way: never regenerate them.
PINNED = {
    name: case | {"version": version}
    for version in (1, 2)
    for name, case in json.loads((Path(__file__).parent / f"version{version}.json").read_text()).items()
}


@pytest.mark.parametrize("name", PINNED)
def test_every_version_stays_readable(name):
    case = PINNED[name]
    digest = TDigest.from_bytes(bytes.fromhex(case["bytes"]))
    assert [digest.compression, digest.scale, digest.count, digest.sum] == case["header"]
    assert np.array([*digest.centroids(), *digest.ranges()]).T.tolist() == case["centroids"]
    if "compact" not in name:
        assert digest.to_bytes(version=case["version"]).hex() == case["bytes"]


def test_the_example_in_the_specification():
    body = bytes.fromhex("7444 01 12 01 c801 02 0000000000001c40 0000000000003f40 0800 1005")
    assert digest_of([7, 12, 12]).to_bytes() == sealed(body)


def _one_block(means=(1.5, 2.5, 3.5, 4.5), shape=5 << 27 | 3 << 14 | 4000, weight=2, version=2):
    """A digest of three single samples and, in third place, a range."""
    header = b"tD" + bytes([version, 0x12, 0, 10, 4]) + struct.pack("<2d", min(means), math.inf)
    return sealed(header + struct.pack("<B4d4I4B", 1, *means, 0, 0, shape, 0, 1, 1, weight, 1))


def test_a_block_reads_as_specified():
    lows, highs = TDigest.from_bytes(_one_block()).ranges()
    step = 2.0 ** (1 - 5 - 9)
    assert lows.tolist() == [1.5, 2.5, 3.5 - 4000 * step, 4.5]
    assert highs.tolist() == [1.5, 2.5, lows[2] + (2**13 + 3) * step, 4.5]


@pytest.mark.parametrize(
    "fault",
    [
        {"version": 1},
        {"weight": 0},
        {"weight": 1},
        {"shape": 5 << 27 | 9000},  # the range ends below its mean
        {"shape": 1 << 27 | 4000},  # it overlaps its neighbours
        {"means": (2.5, 1.5, 3.5, 4.5)},
        {"means": (1.5, math.nan, 3.5, 4.5)},
        {"means": (1.5, 2.5, 3.5, math.inf)},
        {"means": (-2, -1, 1e-310, 1)},  # a subnormal mean has no steps
        {"means": (1, 2, 1e300, 1e308)},  # nor has one so large
    ],
    ids=str,
)
def test_an_unsound_block_is_refused(fault):
    with pytest.raises(ValueError, match="not a valid digest"):
        TDigest.from_bytes(_one_block(**fault))


@pytest.mark.parametrize("seed", range(60))
def test_both_versions_hold_the_same_digest(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(rng.choice([0, 3, 1e6, -1e9]), 1, rng.integers(300, 30_000))
    values *= rng.choice([1, 1, 1e-270, 1e-310, 1e290])
    digest = stored(digest_of(values, rng.integers(1, rng.choice([2, 9, 10**3, 10**7]), len(values))))
    digest.merge(digest_of(rng.choice(values, rng.choice([0, 40]))))
    old, new = digest.to_bytes(version=1), digest.to_bytes()
    assert TDigest.from_bytes(new).to_bytes(version=1) == old
    assert len(new) < 1.2 * len(old)


@pytest.mark.parametrize("start", [-12.2, -12.4, -12.75, -13.5, -14])
def test_ranges_far_narrower_than_their_means_are_stored_exactly(start):
    """Ranges about 2^-36 wide are counted from 12, which all but cancels these values."""
    digest = digest_of(start + np.random.default_rng(0).random(10_000) * 150 * 2.0**-36, scale="k0")
    assert stored(digest).to_bytes(version=1) == digest.to_bytes(version=1)


def test_an_imported_minimum_with_more_decimals_than_the_values_is_stored():
    digest = digest_of([5])
    digest.merge(TDigest.from_centroids([2, 3], [1, 1], min=0.25, max=7.125))
    assert stored(digest).quantile([0, 0.5, 1]).tolist() == [0.25, 3, 7.125]


def test_version_2_is_used_only_for_blocks_and_never_in_exports():
    values = np.random.default_rng(0).lognormal(size=1000)
    digest = digest_of(values)
    assert digest.to_bytes()[2] == 2
    for other in (digest_of(values[:100]), digest_of(values.round(3)), digest_of(values, values)):
        assert other.to_bytes()[2] == 1
    assert digest.to_bytes(compact=True)[2] == digest.to_bytes(version=1)[2] == 1
    assert formats.dumps(digest, "native") == digest.to_bytes(version=1)
    assert digest.to_bytes(version=1) in pickle.dumps(digest)


@pytest.mark.parametrize("version", [0, 3, 1.5, "1"])
def test_an_unknown_version_is_not_written(version):
    with pytest.raises(ValueError, match="version must be"):
        TDigest().to_bytes(version=version)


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


@pytest.mark.parametrize("name", ["continuous", "blocks"])
def test_every_truncation_and_bit_flip_is_damage(name):
    data = bytes.fromhex(PINNED[name]["bytes"])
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
    newer = sealed(b"tD\x03 whatever comes next")
    with pytest.raises(NewerFormatError, match="version 3"):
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
            TDigest.from_bytes(sealed(b"tD\x03" + np.random.default_rng(size).bytes(size)))
