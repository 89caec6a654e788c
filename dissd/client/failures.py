"""How any failure at a site becomes a reply that holds no patient's value."""

import logging

from dissd.support.errors import DissdError, FederationError

log = logging.getLogger("dissd.site")


def as_failure(error: Exception, action: str) -> DissdError:
    """Any error as one with a prepared message. Another's text may hold a patient's value."""
    if isinstance(error, DissdError):
        return error
    log.debug("could not answer %s", action, exc_info=error)
    return FederationError(
        f"it could not answer {action} ({type(error).__name__})", private=repr(error)
    )
