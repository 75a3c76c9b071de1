"""Accuracy on data that changes under a stored digest, by every route and against the peers."""

import numpy as np

from benchmarks.digest.changing_data import CASES, QUANTILES, batches, worst_rank_error
from benchmarks.digest.contenders import OURS, PEERS
from benchmarks.digest.routes import ROUTES, one_by_one
from benchmarks.digest.tables import figure, print_table

SIZE = 100_000


def _percent(stream, answers):
    return 100 * worst_rank_error(stream.values, answers)


def _route_rows(seeds):
    for name, case in CASES.items():
        worst = dict.fromkeys(ROUTES, 0.0)
        for route, feed in ROUTES.items():
            # Merges of a single value take fifty times as long as the others, so they get one seed.
            for seed in range(1 if route == "1" else seeds):
                rng = np.random.default_rng(seed)
                stream = case(rng, SIZE)
                worst[route] = max(worst[route], _percent(stream, feed(stream, rng).quantile(QUANTILES)))
        yield [name, *(f"{error:.2f}" for error in worst.values())]


def _peer_digest(peer, setting, first, parts):
    """The peer's digest after the same merges, through its bytes if it has any."""
    digest = peer.build(setting, first)
    for part in parts:
        digest = peer.merge_all([digest, peer.build(setting, part)], setting)
        if peer.dumps:
            digest = peer.loads(peer.dumps(digest))
    return digest


def _peer_error(peer, centroids, stream, parts):
    """With the peer's setting raised until it ends with at least `centroids`."""
    setting = int(0.8 * peer.with_centroids(centroids, stream.values)[1])
    while True:
        digest = _peer_digest(peer, setting, stream.before, parts)
        size = peer.centroids(digest)
        if size >= centroids or setting > 20 * centroids:
            return _percent(stream, peer.quantiles(digest, QUANTILES.tolist()))
        setting = int(setting * centroids / size) + 2


def _peer_rows():
    for name, case in CASES.items():
        rng = np.random.default_rng(0)
        stream = case(rng, SIZE)
        parts = batches(stream.after, rng)
        digest = one_by_one(stream.before, parts)
        centroids, ours = OURS.centroids(digest), _percent(stream, digest.quantile(QUANTILES))
        peers = [_peer_error(peer, centroids, stream, parts) for peer in PEERS]
        errors = (f"{error:.2f}" for error in (ours, *peers))
        yield [name, str(centroids), *errors, f"{figure(min(peers) / ours)}×"]


def report(seeds):
    print_table(
        "Changing data: worst rank error in %, by route", ["data", *ROUTES], _route_rows(min(seeds, 3))
    )
    header = ["data", "centroids", *(who.name for who in (OURS, *PEERS)), "best peer ÷ Ogive"]
    print_table("Changing data: worst rank error in %, in merges of 1 to 100 values", header, _peer_rows())
