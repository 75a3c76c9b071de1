import struct

import numpy as np

from tdigest import TDigest, formats

FOREIGN = [name for name in formats.NAMES if name != "native"]
BINARY = [name for name in FOREIGN if name not in ("postgres", "json")]
COUNTING = ["java-avl", "java-avl-small", "datasketches", "postgres"]
FLOAT32 = ["java-small", "java-avl-small"]
QS = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])


def digest_of(values, weights=None, **options):
    digest = TDigest(**options)
    digest.update(values, weights)
    return digest


def round_trip(digest, name):
    return formats.loads(formats.dumps(digest, name), name)


def rank_errors(ordered, estimates):
    return abs(np.searchsorted(ordered, estimates, "right") / len(ordered) - QS)


def java(pairs, low=1, high=3, compression=100, length=None):
    """MergingDigest.asBytes of (mean, weight) pairs."""
    header = struct.pack(">idddi", 1, low, high, compression, len(pairs) if length is None else length)
    return header + b"".join(struct.pack(">dd", weight, mean) for mean, weight in pairs)


def parse_java(data):
    """The compression, means and weights of MergingDigest.asBytes."""
    compression, length = struct.unpack_from(">di", data, 20)
    weights, means = np.frombuffer(data, ">f8", offset=32).reshape(length, 2).T
    return compression, means, weights
