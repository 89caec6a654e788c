"""The base of the Grids that dissd hosts itself, and what differs between them and Flower's."""

import itertools
import time
import uuid
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from dissd.transport.envelope import A_DAY, addressed

_POLL_SECONDS = 0.2


class HostedGrid(Grid):
    """A Grid outside Flower's own runtime. A lost node gives a reply with an error."""

    def __init__(self) -> None:
        self._ids = itertools.count(1)
        self._unread: dict[str, Message] = {}
        self._run: Any = None

    @abstractmethod
    def deliver(self, message: Message) -> None:
        """See to it that the reply reaches `_unread`, now or later."""

    def pause(self) -> None:
        """Wait a moment, or until something happens."""

    def release(self, node: int) -> None:
        """End a node's connection, once it has answered what it was sent."""

    def set_run(self, run: Any) -> None:
        self._run = run

    @property
    def run(self) -> Any:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        key = str(next(self._ids))
        return addressed(content, message_type, dst_node_id, key, group_id, ttl or A_DAY)

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        keys = []
        for message in messages:
            self.deliver(message)
            keys.append(message.metadata.message_id)
        return keys

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return [self._unread.pop(key) for key in message_ids if key in self._unread]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        return exchange_messages(self, messages, timeout or A_DAY)


def new_message(
    grid: Grid, content: RecordDict, action: str, node: int, group: str, ttl: float | None = None
) -> Message:
    """A request for one node, on any kind of Grid. Only a hosted one takes the time to live."""
    if isinstance(grid, HostedGrid):
        return grid.create_message(content, action, node, group, ttl)
    try:
        return Message(content, node, action, group_id=group)
    except RuntimeError:  # A Grid of the user's own, outside Flower's runtime.
        return addressed(content, action, node, uuid.uuid4().hex, group)


def pause(grid: Grid) -> None:
    if isinstance(grid, HostedGrid):
        grid.pause()
    else:
        time.sleep(_POLL_SECONDS)


def exchange_messages(
    grid: Grid, messages: Iterable[Message], timeout: float, *, until_error: bool = False
) -> list[Message]:
    """The replies that arrive in time. Flower's own `send_and_receive` polls only every 3 s."""
    open_keys, replies = set(grid.push_messages(list(messages))), []
    deadline = time.monotonic() + timeout
    while True:
        for reply in grid.pull_messages(list(open_keys)):
            open_keys.discard(reply.metadata.reply_to_message_id)
            replies.append(reply)
        failed = until_error and open_keys and any(reply.has_error() for reply in replies)
        if not open_keys or failed or time.monotonic() > deadline:
            return replies
        pause(grid)
