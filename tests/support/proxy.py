"""A loopback proxy in front of a store, which can lose replies, hold commands back, or be down."""

import contextlib
import socket
import threading
import types

from app.store.scripts import script


class Proxy:
    def __init__(self, port):
        self.target = port  # new connections go here; changing it leaves open ones where they are
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        self._sockets = set()
        self._rules = []
        self._tallies = []
        self.down = False

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.set_down(True)
        _close(self._listener)

    def set_down(self, down):
        self.down = down
        for connection in list(self._sockets) if down else ():
            _close(connection)

    def cut_replies(self, name, times=1):
        """The store runs the next calls of this script, but their replies are lost."""
        return self._add(Rule(name, times, cut=True))

    def hold(self, name):
        """The next call of this script waits here until the rule is released."""
        return self._add(Rule(name, 1, cut=False))

    def count(self, mark):
        """From now on, the result's `seen` is how often clients have sent these bytes."""
        self._tallies.append(tally := types.SimpleNamespace(mark=mark, seen=0))
        return tally

    def _add(self, rule):
        self._rules = [*(old for old in self._rules if old.times > 0), rule]
        return rule

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    if self.down:
                        raise ConnectionRefusedError
                    server = socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    client.close()
                    continue
                cutting = threading.Event()
                for end in (client, server):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.add(end)
                for pump in (self._commands, self._replies):
                    threading.Thread(target=pump, args=(client, server, cutting), daemon=True).start()

    def _commands(self, client, server, cutting):
        with contextlib.suppress(OSError):
            while data := client.recv(1 << 20):
                for tally in self._tallies:
                    tally.seen += data.count(tally.mark)
                for rule in self._rules:
                    if rule.times > 0 and any(mark in data for mark in rule.marks):
                        rule.times -= 1
                        rule.met.set()
                        cutting.set() if rule.cut else rule.released.wait(60)
                server.sendall(data)
        self._end(client, server)

    def _replies(self, client, server, cutting):
        with contextlib.suppress(OSError):
            while (data := server.recv(1 << 20)) and not (cutting.is_set() and b"NOSCRIPT" not in data):
                client.sendall(data)
        self._end(client, server)

    def _end(self, *ends):
        for end in ends:
            _close(end)
            self._sockets.discard(end)


class Rule:
    def __init__(self, name, times, cut):
        self.marks = (script(name).sha.encode(), script(name).source[-300:])
        self.times, self.cut = times, cut
        self.met, self.released = threading.Event(), threading.Event()


def _close(connection):
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
