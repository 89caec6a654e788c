"""The ClientApp, which hands each request to the site that its node holds."""

from collections.abc import Callable

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from dissd.client.answers.handlers import HANDLERS
from dissd.client.open_site import as_failure
from dissd.protocol.messages import ROLL_CALL
from dissd.support.errors import FederationError
from dissd.transport import codec
from dissd.transport.envelope import addressed
from dissd.transport.identity import signing

ACTIONS = (*HANDLERS, signing.HELLO, signing.GOODBYE, ROLL_CALL)

Responder = Callable[[str, RecordDict], RecordDict]
"""Turns the action and the content of a request into the content of its reply."""


class SiteApp(ClientApp):
    """Every runtime calls this. They differ only in how a node finds its site."""

    def __init__(self, find_site: Callable[[Context], Responder]) -> None:
        super().__init__()
        self._find_site = find_site
        for action in ACTIONS:
            category, name = action.split(".")
            getattr(self, category)(name)(self._respond)

    def _respond(self, message: Message, context: Context) -> Message:
        action = message.metadata.message_type
        try:
            content = self._find_site(context)(action, message.content)
        except Exception as error:
            failure = as_failure(error, action)
            content = codec.encode_failure("", failure, failure.message)
        return Message(content, reply_to=message)


class SiteContext(Context):
    """The context of a node that dissd itself hosts, which holds its site in memory."""

    def __init__(self, respond: Responder, node_id: int = 0) -> None:
        super().__init__(0, node_id, {}, RecordDict(), {})
        self.respond = respond


def _site_in_memory(context: Context) -> Responder:
    assert isinstance(context, SiteContext)
    return context.respond


hosted_app = SiteApp(_site_in_memory)


def call(context: SiteContext, action: str, content: RecordDict) -> RecordDict:
    """The app's reply to a request that did not come through Flower's own runtime."""
    if action not in ACTIONS:
        failure = FederationError(
            "it does not know this request; install the same release of dissd"
        )
        return codec.encode_failure("", failure, failure.message)
    return hosted_app(addressed(content, action, context.node_id), context).content
