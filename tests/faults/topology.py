"""Changes of the store's topology under load: python -m tests.faults.topology [scenario ...]"""

import argparse
import contextlib
import shutil
import sys
import tempfile
import time
from pathlib import Path

from redis.crc import key_slot

from tests.faults.load import Load
from tests.support.processes import Ogive
from tests.support.topologies import Cluster, OneAddress, Sentinels

FLAGS = ("--compaction-interval", "200ms", "--snapshot-interval", "200ms", "--redis-timeout", "2s")
_PROGRESS_TIMEOUT = 90
_LINGER = 0.1


@contextlib.contextmanager
def _under_load(group, seed, replicas, requests):
    """Yields the load, which has made `requests` writes before the body, and makes as many after it."""
    with group, contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(Ogive(group.folder / f"replica{n}", "--redis-url", group.url, *FLAGS))
            for n in range(replicas)
        ]
        with Load(servers, seed) as load:
            load.await_progress(_PROGRESS_TIMEOUT, requests=requests)
            yield load
            load.await_progress(_PROGRESS_TIMEOUT, requests=requests)
        load.check_totals()
        for server in servers:
            if server.stop() != 0:
                load.problems.append(f"{server.folder.name} did not stop cleanly")
            if "Traceback" in server.log:
                load.problems.append(f"a traceback in {server.folder.name}'s log")


def failover(folder, kind, seed, replicas=3, requests=200):
    """Kill a master of a "sentinel" group or a "cluster", and return the load."""
    program = shutil.which("redis-server")
    group = Sentinels(folder, program) if kind == "sentinel" else Cluster(folder, program, replicas=True)
    with _under_load(group, seed, replicas, requests) as load:
        group.master.kill()
    return load


def failover_behind_one_address(folder, seed, replicas=3, requests=200):
    """Swap master and replica, and swap them back. The demoted one keeps its connections."""
    pair = OneAddress(folder, shutil.which("redis-server"))
    with _under_load(pair, seed, replicas, requests) as load:
        pair.fail_over()
        load.await_progress(_PROGRESS_TIMEOUT, requests=requests)
        pair.fail_over()
    return load


def reshard(folder, seed, replicas=3, requests=200):
    """Move every slot that has keys onto a new master, which at first has none."""
    cluster = Cluster(folder, shutil.which("redis-server"))
    with _under_load(cluster, seed, replicas, requests) as load:
        slots = {key_slot(key) for node in cluster.nodes for key in node.client.scan_iter(count=1000)}
        target = cluster.add_master()
        for slot in sorted(slots):
            with cluster.migrating(slot, target) as move:
                # Linger with the slot's keys on both nodes, and again with all of them on the new one.
                for count in (3, 1_000_000):
                    move(count)
                    time.sleep(_LINGER)
            load.await_progress(_PROGRESS_TIMEOUT)
        if not target.client.dbsize():
            load.problems.append("no key reached the new master")
    return load


SCENARIOS = {
    "sentinel": lambda folder, seed: failover(folder, "sentinel", seed),
    "cluster": lambda folder, seed: failover(folder, "cluster", seed),
    "one-address": failover_behind_one_address,
    "reshard": reshard,
}
# Replication is asynchronous, so a killed master may take a write with it. That is reported, not failed.
_MAY_LOSE_WRITES = ("sentinel", "cluster")


def run_all(folder, seed, names=tuple(SCENARIOS)):
    """Print a report of each scenario. False if one broke a promise."""
    held = True
    for name in names:
        load = SCENARIOS[name](folder / name, seed)
        print(f"\n{name}:\n{load.report()}", flush=True)
        held &= name in _MAY_LOSE_WRITES or not load.problems
    return held


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", help=f"default: {' '.join(SCENARIOS)}")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.scenarios) - SCENARIOS.keys():
        parser.error(f"no scenario is called {min(unknown)}")
    with tempfile.TemporaryDirectory() as folder:
        return 0 if run_all(Path(folder), options.seed, options.scenarios or SCENARIOS) else 1


if __name__ == "__main__":
    sys.exit(main())
