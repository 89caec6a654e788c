"""The Grid on Flower's gRPC server. Each connection is a node."""

import itertools
import threading
import time
from collections.abc import Callable, Iterable
from queue import SimpleQueue
from typing import Any, Self

from flwr.app import Error, Message

from dissd.transport.address import Address
from dissd.transport.envelope import FIRST_NODE
from dissd.transport.grid import HostedGrid
from dissd.transport.grpc import Connection, ConnectionLostError, Listener

_NODE_UNAVAILABLE = 5
_PARTING_SECONDS = 5.0
_WATCH_SECONDS = 0.1


class GrpcGrid(HostedGrid):
    """Use it in a `with` block, which ends every connection.

    `admit` may turn a new connection away, and `watch` may raise while the Grid waits.
    """

    def __init__(
        self,
        address: Address,
        *,
        admit: Callable[[Connection], bool] = lambda _: True,
        watch: Callable[[], None] = lambda: None,
        **listening: Any,
    ) -> None:
        super().__init__()
        self._admit, self._watch = admit, watch
        self._node_ids = itertools.count(FIRST_NODE)
        self._queues: dict[int, SimpleQueue[Message | None]] = {}
        self._open: dict[str, tuple[int, Connection]] = {}
        self._lock, self._news = threading.Lock(), threading.Event()
        self._listener = Listener(address, self._opened, self._closed, **listening)
        self.address = self._listener.address

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        nodes = set(self.get_node_ids())
        for node in nodes:
            self.release(node)
        deadline = time.monotonic() + (1.0 if kind else _PARTING_SECONDS)
        # A line that its site has replaced is dead, and will never take its leave.
        while time.monotonic() < deadline and any(n in nodes for n, _ in list(self._open.values())):
            time.sleep(0.005)
        for _node, connection in list(self._open.values()):
            connection.cut()
        self._listener.stop()

    def get_node_ids(self) -> Iterable[int]:
        with self._lock:
            return list(self._queues)

    def deliver(self, message: Message) -> None:
        with self._lock:
            if queue := self._queues.get(message.metadata.dst_node_id):
                queue.put(message)
                return
        self._file(message, None)

    def release(self, node: int) -> None:
        with self._lock:
            if queue := self._queues.pop(node, None):
                queue.put(None)

    def pause(self) -> None:
        if not self._news.wait(_WATCH_SECONDS):
            self._watch()
        self._news.clear()

    def _opened(self, key: str, connection: Connection) -> None:
        node = next(self._node_ids)
        self._open[key] = node, connection
        threading.Thread(target=self._attend, args=(key, node, connection), daemon=True).start()

    def _closed(self, key: str) -> None:
        node, _ = self._open.pop(key)
        self.release(node)
        self._news.set()

    def _attend(self, key: str, node: int, connection: Connection) -> None:
        """Pass a node's messages on one by one, for as long as it is connected."""
        queue: SimpleQueue[Message | None] = SimpleQueue()
        admitted = self._admit(connection)
        with self._lock:
            if admitted and key in self._open:
                self._queues[node] = queue
            else:
                queue.put(None)
        self._news.set()
        while (message := queue.get()) is not None:
            metadata = message.metadata
            try:
                content = connection.ask(metadata.message_type, message.content, metadata.ttl)
            except ConnectionLostError:
                content = None
                self.release(node)
            self._file(message, content)
        connection.hang_up(_PARTING_SECONDS)
        connection.cut()

    def _file(self, message: Message, content: Any) -> None:
        reply = Error(_NODE_UNAVAILABLE, "the connection closed") if content is None else content
        self._unread[message.metadata.message_id] = Message(reply, reply_to=message)
        self._news.set()
