"""The in-process Grid."""

from collections.abc import Iterable, Sequence

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from dissd.transport.grid import HostedGrid


class LocalGrid(HostedGrid):
    """Calls the ClientApp directly, with one context for each node."""

    def __init__(self, app: ClientApp, contexts: Sequence[Context]) -> None:
        super().__init__()
        self._app = app
        self._contexts = {context.node_id: context for context in contexts}

    def get_node_ids(self) -> Iterable[int]:
        return list(self._contexts)

    def deliver(self, message: Message) -> None:
        metadata = message.metadata
        self._unread[metadata.message_id] = self._app(message, self._contexts[metadata.dst_node_id])
