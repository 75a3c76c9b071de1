"""The fault run: python -m tests.faults.run [--faults 100] [--failovers]

Writers send known values to three replicas, durably and with keys, and retry until acknowledged.
Readers watch the count. Meanwhile replicas and the store are made to fail in every way we can.
"""

import argparse
import contextlib
import itertools
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.faults import topology
from tests.faults.load import Load
from tests.support.processes import Ogive, Redis, wait_until
from tests.support.proxy import Proxy

# Short intervals, so that compaction is under way whenever a fault strikes.
FLAGS = ("--compaction-interval", "200ms", "--snapshot-interval", "200ms", "--redis-timeout", "2s")
_PROGRESS_TIMEOUT = 90


class Faults:
    """Each method is one fault, from its start until the thing it broke is starting up again."""

    def __init__(self, store, replicas, proxies, rng):
        self.store, self.replicas, self.proxies, self.rng = store, replicas, proxies, rng

    def pick(self):
        number = self.rng.randrange(len(self.replicas))
        return self.replicas[number].wait_ready(), self.proxies[number]

    def linger(self):
        time.sleep(self.rng.uniform(0.1, 0.8))

    def kill_replica(self, replica=None):
        replica = replica or self.pick()[0]
        replica.kill()
        replica.launch()

    def pause_replica(self):
        with self.paused(self.pick()[0]):
            self.linger()

    @contextlib.contextmanager
    def paused(self, replica):
        replica.signal(signal.SIGSTOP)
        try:
            yield
        finally:
            replica.signal(signal.SIGCONT)

    def kill_compactor(self):
        replica, proxy = self.pick()
        swap = self.meet(proxy.hold("swap"))
        self.kill_replica(replica)
        self.overtake()
        swap.released.set()

    def pause_compactor(self):
        replica, proxy = self.pick()
        swap = self.meet(proxy.hold("swap"))
        with self.paused(replica):
            self.overtake()
            swap.released.set()

    def overtake(self):
        """Let another compactor swap the same series before the held swap arrives."""
        time.sleep(self.rng.uniform(0.6, 1.2))

    def cut_write_reply(self):
        self.meet(self.pick()[1].cut_replies("write", self.rng.randint(1, 3)))

    def cut_swap_reply(self):
        self.meet(self.pick()[1].cut_replies("swap"))

    def meet(self, rule):
        if not rule.met.wait(_PROGRESS_TIMEOUT):
            raise TimeoutError("the replica never made the call that the fault waits for")
        return rule

    def kill_store(self):
        self.all_up()
        self.store.kill()
        self.linger()
        self.store.start()

    def fill_store(self):
        self.store.client.config_set("maxmemory", 1)
        self.linger()
        self.store.client.config_set("maxmemory", 0)

    def all_up(self):
        """A replica that can't reach its store at start gives up, by design."""
        for replica in self.replicas:
            replica.wait_ready()

    def kinds(self):
        return [
            *(self.kill_replica, self.pause_replica, self.kill_compactor, self.pause_compactor),
            *(self.cut_write_reply, self.cut_swap_reply, self.kill_store, self.fill_store),
        ]


def fault_run(folder, count, seed):
    """Returns the load, whose `problems` are empty if every promise held, and the faults by kind."""
    rng, done = random.Random(seed), Counter()
    with contextlib.ExitStack() as stack:
        durable = ("--appendonly", "yes", "--appendfsync", "always")
        store = stack.enter_context(Redis(folder / "store", *durable, program=shutil.which("redis-server")))
        proxies = [stack.enter_context(Proxy(store.port)) for _ in range(3)]
        replicas = [
            stack.enter_context(Ogive(folder / f"replica{n}", "--redis-url", proxy.url, *FLAGS))
            for n, proxy in enumerate(proxies)
        ]
        faults = Faults(store, replicas, proxies, rng)
        rounds = (rng.sample(faults.kinds(), len(faults.kinds())) for _ in itertools.count())
        with Load(replicas, seed) as load:
            for fault in itertools.islice(itertools.chain.from_iterable(rounds), count):
                load.await_progress(_PROGRESS_TIMEOUT)
                fault()
                done[fault.__name__] += 1
            faults.all_up()
        load.check_totals()
        wait_until(lambda: not list(store.client.scan_iter("*:p:*")), 60, "the last compaction")
        load.check_totals()
        load.problems += [f"a traceback in {r.folder.name}'s log" for r in replicas if "Traceback" in r.log]
    return load, done


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--faults", type=int, default=104)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--failovers", action="store_true", help="also change the store's topology under load"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        load, done = fault_run(Path(folder) / "faults", options.faults, options.seed)
        print(f"{done.total()} faults:", ", ".join(f"{name} {count}" for name, count in sorted(done.items())))
        print(load.report())
        held = not options.failovers or topology.run_all(Path(folder), options.seed)
    return 0 if held and not load.problems else 1


if __name__ == "__main__":
    sys.exit(main())
