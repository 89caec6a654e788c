"""A site without a policy."""

from flwr.app import RecordDict

from dissd.client.failures import as_failure, log
from dissd.client.governance.catalogue import answer
from dissd.client.site import Site
from dissd.protocol.messages import Request
from dissd.transport import codec


def answer_openly(
    site: Site, action: str, content: RecordDict, *, to_owner: bool = True
) -> RecordDict:
    """The reply of a site without a policy. Only the table's owner hears an error's details."""
    try:
        return codec.encode_reply(site.name, answer(site, _decoded(action, content)))
    except Exception as error:  # Flower would forward an exception's text, so none may escape.
        failure = as_failure(error, action)
        if not to_owner:
            log.error("could not answer %s: %s", action, failure)
        return codec.encode_failure(
            site.name, failure, str(failure) if to_owner else failure.message
        )


def _decoded(action: str, content: RecordDict) -> Request:
    """The sites in one process all get the same record, so it is decoded once."""
    held: dict[str, Request] = vars(content).setdefault("decoded", {})
    if action not in held:
        held[action] = codec.decode_request(action, content)
    return held[action]
