"""The fault run: python -m tests.faults.run [--faults 300] [--failovers]

Writers send known values to three replicas, durably and with keys, and retry until acknowledged.
Readers watch the count. Meanwhile replicas, the store and the history are made to fail in every way we can.
"""

import argparse
import contextlib
import functools
import itertools
import json
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import httpx

from tests.faults import topology
from tests.faults.load import Load
from tests.faults.replica import STEPS
from tests.support.processes import OGIVE, Ogive, Redis, wait_until
from tests.support.proxy import Proxy

# Short intervals and tiers, so that every kind of compaction is under way whenever a fault strikes.
FLAGS = (*topology.FLAGS, "--tiers", "1s:10m,2s:2h,10s:1d")
_PROGRESS_TIMEOUT = 90


class Faults:
    """Each method is one fault, from its start until the thing it broke is starting up again."""

    def __init__(self, folder, store, replicas, proxies, rng):
        self.history, self.orders = folder / "history", folder / "orders"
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

    @contextlib.contextmanager
    def compactor_at(self, make_rule):
        """Yields whichever replica first meets the rule, and releases its call afterwards."""
        self.all_up()
        rules = [make_rule(proxy) for proxy in self.proxies]
        wait_until(lambda: any(rule.met.is_set() for rule in rules), _PROGRESS_TIMEOUT, "compaction", 0.002)
        for rule in rules:
            rule.times = 0
        yield self.replicas[[rule.met.is_set() for rule in rules].index(True)]
        for rule in rules:
            rule.released.set()

    def kill_before_commit(self):
        with self.compactor_at(lambda proxy: proxy.hold("meta_write")) as replica:
            self.kill_replica(replica)
            self.overtake()

    def kill_before_trim(self):
        with self.compactor_at(lambda proxy: proxy.hold("trim")) as replica:
            self.kill_replica(replica)
            self.overtake()

    def pause_before_commit(self):
        with (
            contextlib.ExitStack() as stack,
            self.compactor_at(lambda proxy: proxy.hold("meta_write")) as replica,
        ):
            stack.enter_context(self.paused(replica))
            self.overtake()

    def overtake(self):
        """Let the lease end, and another replica do the same work, before the held call arrives."""
        time.sleep(self.rng.uniform(0.9, 1.5))

    def cut_commit_reply(self):
        with self.compactor_at(lambda proxy: proxy.cut_replies("meta_write")):
            pass

    def cut_write_reply(self):
        if not self.pick()[1].cut_replies("write", self.rng.randint(1, 3)).met.wait(_PROGRESS_TIMEOUT):
            raise TimeoutError("the replica never wrote")

    def kill_at(self, step):
        self.all_up()
        (self.orders / step).touch()
        [note] = wait_until(lambda: list(self.orders.glob("killed *")), _PROGRESS_TIMEOUT, step)
        note.unlink()
        self.kill_replica(next(r for r in self.replicas if note.name == f"killed {r.process.pid}"))

    def kill_store(self):
        self.all_up()
        self.store.kill()
        self.linger()
        self.store.start()

    def fill_store(self):
        self.store.client.config_set("maxmemory", 1)
        self.linger()
        self.store.client.config_set("maxmemory", 0)

    def history_is(self, state):
        (self.orders / state).touch()
        self.overtake()
        (self.orders / state).unlink()

    def history_is_absent(self):
        self.all_up()  # one that starts now would make the folder
        away = self.history.rename(self.history.with_name("away"))
        self.overtake()
        away.rename(self.history)

    def spoil_block(self, how):
        """Take a listed file away, or its second half, and then put it back as an operator would."""

        def read_one():
            with contextlib.suppress(FileNotFoundError, IndexError):
                listed = json.loads(max((self.history / "ogive/manifests").glob("0*")).read_bytes())[
                    "parquet"
                ]
                name = self.rng.choice(listed[-4:])
                file = self.history / "ogive" / self.rng.choice([name, name.rpartition("-")[0] + ".index"])
                return file, file.read_bytes()

        file, whole = wait_until(read_one, _PROGRESS_TIMEOUT, "a block")
        file.write_bytes(whole[: len(whole) // 2]) if how == "truncated" else file.unlink(missing_ok=True)
        self.overtake()
        file.write_bytes(whole)

    def delete_beside_compaction(self):
        """No fault, but the busiest moment: replicas rewrite blocks at once, with a deletion pending."""
        with contextlib.suppress(httpx.TransportError):
            http = self.pick()[0].http
            http.post("/v1/samples?durable=true", json={"name": "doomed", "value": 1})
            http.post("/v1/compact")
            http.delete("/v1/series?match=doomed")
            self.pick()[0].http.post("/v1/compact")

    def all_up(self):
        """A replica that can't reach its store at start gives up, by design."""
        for replica in self.replicas:
            replica.wait_ready()

    def kinds(self):
        plain = [
            *(self.kill_replica, self.pause_replica, self.kill_before_commit, self.kill_before_trim),
            *(self.pause_before_commit, self.cut_write_reply, self.cut_commit_reply, self.kill_store),
            *(self.fill_store, self.history_is_absent, self.delete_beside_compaction),
        ]
        varied = {
            self.kill_at: STEPS,
            self.history_is: ("slow", "full"),
            self.spoil_block: ("truncated", "missing"),
        }
        return {fault.__name__: fault for fault in plain} | {
            f"{fault.__name__} {case}": functools.partial(fault, case)
            for fault in varied
            for case in varied[fault]
        }


def _replica(folder, number, proxy):
    replica = Ogive(
        folder / f"replica{number}", "--redis-url", proxy.url, "--history-url", folder / "history", *FLAGS
    )
    replica.command[: len(OGIVE)] = [sys.executable, "-m", "tests.faults.replica", str(folder / "orders")]
    return replica


def fault_run(folder, count, seed, only=None):
    """Returns the load, whose `problems` are empty if every promise held, and the faults by kind."""
    rng, done = random.Random(seed), Counter()
    (folder / "orders").mkdir(parents=True)
    with contextlib.ExitStack() as stack:
        durable = ("--appendonly", "yes", "--appendfsync", "always")
        store = stack.enter_context(Redis(folder / "store", *durable, program=shutil.which("redis-server")))
        proxies = [stack.enter_context(Proxy(store.port)) for _ in range(3)]
        replicas = [stack.enter_context(_replica(folder, *pair)) for pair in enumerate(proxies)]
        faults = Faults(folder, store, replicas, proxies, rng)
        kinds = faults.kinds()
        names = list(only or kinds)
        rounds = (rng.sample(names, len(names)) for _ in itertools.count())
        with Load(replicas, seed) as load:
            for name in itertools.islice(itertools.chain.from_iterable(rounds), count):
                load.await_progress(_PROGRESS_TIMEOUT)
                kinds[name]()
                done[name] += 1
            faults.all_up()
        load.check_totals()
        wait_until(lambda: replicas[0].http.post("/v1/compact").is_success, 60, "the last compaction")
        load.check_totals()
        load.problems += [f"a traceback in {r.folder.name}'s log" for r in replicas if "Traceback" in r.log]
    return load, done


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--failovers", action="store_true", help="also change the store's topology under load"
    )
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the logs and the data")
    options = parser.parse_args()
    with (
        contextlib.nullcontext(options.keep.absolute())
        if options.keep
        else tempfile.TemporaryDirectory() as folder
    ):
        load, done = fault_run(Path(folder) / "faults", options.faults, options.seed)
        print(f"{done.total()} faults:", ", ".join(f"{name} {count}" for name, count in sorted(done.items())))
        print(load.report())
        held = not options.failovers or topology.run_all(Path(folder), options.seed)
    return 0 if held and not load.problems else 1


if __name__ == "__main__":
    sys.exit(main())
