"""Our digest and its peers behind one interface, each driven the fastest way it offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import crick
import datasketches
import fastdigest
import numpy as np
import pytdigest

from tdigest import TDigest


@dataclass(frozen=True)
class Contender:
    name: str
    new: Callable[[int], Any]
    update: Callable[[Any, Any], Any]
    add: str  # the method that takes one value
    quantiles: Callable[[Any, list[float]], Any]
    centroids: Callable[[Any], int]
    merge_all: Callable[[list[Any], int], Any]
    dumps: Callable[[Any], bytes] | None = None
    loads: Callable[[bytes], Any] | None = None
    takes_lists: bool = False

    def build(self, setting, values):
        digest = self.new(setting)
        self.update(digest, values)
        return digest

    def with_centroids(self, wanted, values, setting=10):
        """The digest and its setting, raised from `setting` until it has at least `wanted` centroids."""
        while True:
            digest = self.build(setting, values)
            size = self.centroids(digest)
            if size >= wanted or setting > 20 * wanted:
                return digest, setting
            # Most of the way in proportion, so that the peer ends with little more than it is due.
            setting += max(1, int(0.8 * setting * (wanted / size - 1)))


def _merge_crick(digests, setting):
    merged = crick.TDigest(setting)
    merged.merge(*digests)
    return merged


def _merge_datasketches(digests, setting):
    merged = datasketches.tdigest_double(setting)
    for digest in digests:
        merged.merge(digest)
    return merged


def _update_pytdigest(digest, values):
    """Under NumPy 2.4 it fails on an array of one value."""
    digest.update(float(values[0]) if len(values) == 1 else values)


def _pytdigest_centroids(digest):
    digest.force_merge()
    return len(digest.get_centroids())


OURS = Contender(
    "Ogive",
    TDigest,
    TDigest.update,
    "add",
    TDigest.quantile,
    lambda digest: len(digest.centroids()[0]),
    TDigest.merge_all,
    TDigest.to_bytes,
    TDigest.from_bytes,
    takes_lists=True,
)

PEERS = [
    Contender(
        "fastdigest",
        fastdigest.TDigest,
        fastdigest.TDigest.batch_update,
        "update",
        fastdigest.TDigest.quantile_vec,
        lambda digest: digest.n_centroids,
        fastdigest.merge_all,
        fastdigest.TDigest.to_bytes,
        fastdigest.TDigest.from_bytes,
        takes_lists=True,
    ),
    Contender(
        "crick",
        crick.TDigest,
        crick.TDigest.update,
        "add",
        crick.TDigest.quantile,
        lambda digest: len(digest.centroids()),
        _merge_crick,
    ),
    Contender(
        "pytdigest",
        pytdigest.TDigest,
        _update_pytdigest,
        "update",
        lambda digest, qs: digest.inverse_cdf(np.asarray(qs)),
        _pytdigest_centroids,
        lambda digests, setting: pytdigest.TDigest.combine(digests),
    ),
    Contender(
        "datasketches",
        datasketches.tdigest_double,
        datasketches.tdigest_double.update,
        "update",
        lambda digest, qs: [digest.get_quantile(q) for q in qs],
        lambda digest: (len(digest.serialize()) - 32) // 16,  # 32 bytes of header, 16 a centroid
        _merge_datasketches,
        datasketches.tdigest_double.serialize,
        datasketches.tdigest_double.deserialize,
    ),
]
