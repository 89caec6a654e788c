"""A relay on loopback that can forget its connections, as a firewall does, or act as a proxy."""

import socket
import threading
from contextlib import suppress


class Relay:
    """Passes connections on to a loopback port. With `greeting`, it first answers a CONNECT."""

    def __init__(self, port, greeting=None):
        self._target, self._greeting = port, greeting
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self.requests = []
        self._live, self._forgotten = set(), set()
        threading.Thread(target=self._accept, daemon=True).start()

    def forget(self, choose=list):
        """Drop all later bytes of some connections, and tell neither end. Returns how many."""
        chosen = choose(sorted(self._live - self._forgotten, key=id))
        self._forgotten.update(chosen)
        return len(chosen)

    def close(self):
        for end in [self._server, *(end for pair in self._live | self._forgotten for end in pair)]:
            _shut(end)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._server.accept()
                threading.Thread(target=self._connect, args=(near,), daemon=True).start()

    def _connect(self, near):
        try:
            if self._greeting:
                self.requests.append(near.recv(65536).decode())
                near.sendall(f"HTTP/1.1 {self._greeting}\r\n\r\n".encode())
            far = socket.create_connection(("127.0.0.1", self._target))
        except OSError:
            _shut(near)
            return
        self._live.add(pair := (near, far))
        threading.Thread(target=self._pump, args=(pair, far, near), daemon=True).start()
        self._pump(pair, near, far)

    def _pump(self, pair, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                if pair not in self._forgotten:
                    sink.sendall(data)
        self._live.discard(pair)
        for end in [source] if pair in self._forgotten else pair:
            _shut(end)


def _shut(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
