"""A Redis Cluster and a Sentinel group on loopback."""

import contextlib

import redis

from tests.support.processes import Redis, free_port, wait_until

_DURABLE = ("--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0")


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

    def build(self):
        buses = [free_port() for _ in range(6 if self.replicas else 3)]
        flags = ("--cluster-enabled", "yes", "--cluster-node-timeout", "2000", *_DURABLE)
        nodes = [self.add(*flags, "--cluster-port", bus) for bus in buses]
        for node, slots in zip(nodes, ((0, 5460), (5461, 10922), (10923, 16383)), strict=False):
            node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
        for node in nodes[1:]:
            node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, buses[0])
        ids = [node.client.execute_command("CLUSTER", "MYID") for node in nodes]
        wait_until(lambda: all(self._knows(node, ids) for node in nodes), what="the cluster")
        for replica, master in zip(nodes[3:], ids, strict=False):
            replica.client.execute_command("CLUSTER", "REPLICATE", master)
        wait_until(lambda: all(map(_in_step, nodes[3:])), what="the replicas")
        self.master = nodes[0]
        self.url = "redis+cluster://" + ",".join(f"127.0.0.1:{node.port}" for node in nodes)

    @staticmethod
    def _knows(node, ids):
        known = node.client.execute_command("CLUSTER", "NODES")
        return all(id_ in known for id_ in ids) and b"state:ok" in node.client.execute_command(
            "CLUSTER", "INFO"
        )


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
