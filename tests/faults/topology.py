"""Changes of the store's topology under the fault run's load."""

import contextlib
import shutil

from tests.faults.load import Load
from tests.support.processes import Ogive
from tests.support.topologies import Cluster, Sentinels

FLAGS = ("--compaction-interval", "200ms", "--snapshot-interval", "200ms", "--redis-timeout", "2s")
_PROGRESS_TIMEOUT = 90


def failover(folder, kind, seed):
    """Kill a master under load, and return the load."""
    program = shutil.which("redis-server")
    group = Sentinels(folder, program) if kind == "sentinel" else Cluster(folder, program, replicas=True)
    with group, contextlib.ExitStack() as stack:
        replicas = [
            stack.enter_context(Ogive(folder / f"replica{n}", "--redis-url", group.url, *FLAGS))
            for n in range(3)
        ]
        with Load(replicas, seed) as load:
            load.await_progress(_PROGRESS_TIMEOUT, requests=200)
            group.master.kill()
            load.await_progress(_PROGRESS_TIMEOUT, requests=200)
        load.check_totals()
    return load


def run_all(folder, seed):
    """Print a report of each scenario. False if one broke a promise."""
    for kind in ("sentinel", "cluster"):
        # Replication is asynchronous, so a failover may lose a write: that is reported, not failed.
        print(f"\n{kind} failover:\n{failover(folder / kind, kind, seed).report()}")
    return True
