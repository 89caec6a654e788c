"""The ways in which a fit can fail, each with the exit status of the command line."""

from collections.abc import Container, Iterable

from dissd.support.wording import listed


class DissdError(Exception):
    """A failure with a prepared message.

    The message never holds a patient's value. `private` may, and is shown only to whoever owns
    the table: a hospital keeps it in its own log.
    """

    exit_status = 1

    def __init__(self, message: str, *, private: str = "") -> None:
        super().__init__(f"{message} ({private})" if private else message)
        self.message = message
        self.private = private


class InputError(DissdError, ValueError):
    """A file, column, formula or option cannot be used."""

    exit_status = 2


class RefusalError(InputError):
    """A site's policy does not allow a request."""


class NearRowsError(RefusalError):
    """Two analyses of a study use the same rows but for a few."""


class StorageError(InputError):
    """A party's own records cannot be read or written. The cause is for their owner alone."""


class UnknownKeyError(InputError):
    """A message holds something from a later release. To ignore it could give wrong sums."""

    @classmethod
    def about(cls, what: str) -> "UnknownKeyError":
        return cls(f"this release does not know {what}; upgrade dissd")


def refuse_unknown(keys: Iterable[str], known: Container[str], noun: str) -> None:
    if unknown := [key for key in keys if key not in known]:
        raise UnknownKeyError.about(f"the {listed(noun, unknown)}")


class NoAnswerError(DissdError):
    """The fit has no valid answer: it diverged, ran out of rounds or met separation."""

    exit_status = 3


class FederationError(DissdError):
    """A site is absent, has died, or sent something that cannot be used."""

    exit_status = 4


def with_status(status: int, message: str) -> DissdError:
    """A failure that another process reported."""
    return {2: InputError, 3: NoAnswerError}.get(status, FederationError)(message)


class FitWarning(UserWarning):
    """A fit ended without a valid answer. Its status and warnings say why."""


class NewTableError(FederationError):
    """A site's table is not the one on which the study's earlier analyses rest."""
