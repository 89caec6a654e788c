"""The ClientApp, which hands each request to the site that its node holds."""

from collections.abc import Callable

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

from dissd.client.failures import as_failure
from dissd.client.governance.catalogue import CATALOGUE
from dissd.protocol.messages import ROLL_CALL
from dissd.transport import codec
from dissd.transport.envelope import addressed, reply_to
from dissd.transport.identity import signing

ACTIONS = (*CATALOGUE, signing.HELLO, signing.GOODBYE, ROLL_CALL)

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

    def __call__(self, message: Message, context: Context) -> Message:
        if message.metadata.message_type not in ACTIONS:
            return self._respond(message, context)  # The site itself refuses, signs and logs it.
        return super().__call__(message, context)

    def reply(self, action: str, content: RecordDict, context: Context) -> RecordDict:
        try:
            return self._find_site(context)(action, content)
        except Exception as error:
            failure = as_failure(error, action)
            return codec.encode_failure("", failure, failure.message)

    def _respond(self, message: Message, context: Context) -> Message:
        content = self.reply(message.metadata.message_type, message.content, context)
        return reply_to(message, content)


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
    if action not in ACTIONS:  # Flower builds no message of a type that it cannot route.
        return hosted_app.reply(action, content, context)
    return hosted_app(addressed(content, action, context.node_id), context).content
