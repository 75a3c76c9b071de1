"""Redis on loopback as a cluster, a Sentinel group, and a pair behind one address."""

import contextlib

import redis

from tests.support.processes import Redis, free_port, wait_until
from tests.support.proxy import Proxy

_DURABLE = ("--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0")
# A master that gives up its last slot stays a master.
_CLUSTERED = ("--cluster-enabled", "yes", "--cluster-allow-replica-migration", "no")


class Group(contextlib.ExitStack):
    def __init__(self, folder, program=None):
        super().__init__()
        self.folder, self.program, self.nodes = folder, program, []

    def __enter__(self):
        try:
            self.build()
        except BaseException:
            self.close()
            raise
        return self

    def add(self, *flags):
        node = Redis(self.folder / f"node{len(self.nodes)}", *flags, program=self.program)
        self.nodes.append(node.start())
        self.callback(node.kill)
        return node


def _in_step(replica):
    return replica.client.info("replication").get("master_link_status") == "up"


class Cluster(Group):
    """Three masters, each with a replica if asked."""

    def __init__(self, folder, program=None, replicas=False):
        super().__init__(folder, program)
        self.replicas = replicas

    def _add_member(self):
        bus = free_port()
        # A node that is silent for this long counts as failed, so it is short only for a failover.
        timeout = 2000 if self.replicas else 60_000
        node = self.add(*_CLUSTERED, "--cluster-port", bus, "--cluster-node-timeout", timeout, *_DURABLE)
        node.id = node.client.execute_command("CLUSTER", "MYID")
        node.bus = bus
        return node

    def build(self):
        nodes = [self._add_member() for _ in range(6 if self.replicas else 3)]
        for node, slots in zip(nodes, ((0, 5460), (5461, 10922), (10923, 16383)), strict=False):
            node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
        self._meet(nodes[1:])
        for replica, master in zip(nodes[3:], nodes, strict=False):
            replica.client.execute_command("CLUSTER", "REPLICATE", master.id)
        wait_until(lambda: all(map(_in_step, nodes[3:])), what="the replicas")
        self.master = nodes[0]
        self.url = "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes)

    def add_master(self):
        """A new master, with no slots."""
        node = self._add_member()
        self._meet([node])
        return node

    def _meet(self, newcomers):
        # Each meets all the others, which is quicker than waiting for gossip.
        for node in newcomers:
            for other in self.nodes[: self.nodes.index(node)]:
                node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", other.port, other.bus)
        wait_until(lambda: all(map(self._knows_all, self.nodes)), what="the cluster")

    def _knows_all(self, node):
        known = node.client.execute_command("CLUSTER", "NODES")
        state = node.client.execute_command("CLUSTER", "INFO")
        return all(other.id in known for other in self.nodes) and b"state:ok" in state

    def owner(self, slot):
        ranges = self.master.client.execute_command("CLUSTER", "SLOTS")
        [port] = [master[1] for first, last, master, *_ in ranges if first <= slot <= last]
        return next(node for node in self.nodes if node.port == port)

    @contextlib.contextmanager
    def migrating(self, slot, target):
        """Move a slot as redis-cli does. The body gets a function that moves some keys, and says how many."""
        source = self.owner(slot)
        target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)

        def move(count):
            if keys := source.client.execute_command("CLUSTER", "GETKEYSINSLOT", slot, count):
                source.client.migrate("127.0.0.1", target.port, keys, 0, 10_000)
            return len(keys)

        yield move
        while move(1000):
            pass
        for node in dict.fromkeys((target, source, *self.nodes)):
            node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", target.id)


class OneAddress(Group):
    """A master and a replica behind one address, as with ElastiCache or a Kubernetes Service."""

    def build(self):
        self.master = self.add(*_DURABLE)
        self.replica = self.add(*_DURABLE, "--replicaof", "127.0.0.1", self.master.port)
        wait_until(lambda: _in_step(self.replica), what="the replica")
        self._proxy = self.enter_context(Proxy(self.master.port))
        self.url = self._proxy.url

    def fail_over(self):
        """The two swap roles with nothing lost. Connections that are open stay on the demoted one."""
        wait_until(lambda: _in_step(self.replica), what="the replica")
        self.master.client.execute_command("FAILOVER")
        self.master, self.replica = self.replica, self.master
        wait_until(lambda: _in_step(self.replica), what="the failover")
        self._proxy.target = self.master.port


class Sentinels(Group):
    """A master, a replica and three sentinels."""

    def build(self):
        self.master = self.add(*_DURABLE)
        replica = self.add(*_DURABLE, "--replicaof", "127.0.0.1", self.master.port)
        wait_until(lambda: _in_step(replica), what="the replica")
        sentinels = []
        for number in range(3):
            config = self.folder / f"sentinel{number}.conf"
            config.write_text(
                f"sentinel monitor main 127.0.0.1 {self.master.port} 2\n"
                "sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000\n"
            )
            sentinels.append(self.add(config, "--sentinel"))
        wait_until(lambda: all(map(self._agrees, sentinels)), what="the sentinels")
        self.url = "redis+sentinel://" + ",".join(f"127.0.0.1:{node.port}" for node in sentinels) + "/main"

    @staticmethod
    def _agrees(sentinel):
        with contextlib.suppress(redis.RedisError):
            state = sentinel.client.sentinel_master("main")
            return state["num-other-sentinels"] == 2 and state["num-slaves"] == 1
