"""What a reply tells of a site. The policy, the dry run and the privacy page all read this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

PERMISSIONS = {
    "counts": "its own row counts",
    "names": "the names of its columns and levels",
    "estimates": "its own intercept or estimates, or sums that single it out",
    "local_start": "its own penalised fit",
    "precision": "rows of the precision matrix from its own covariates",
    "non_smooth": "sums under a loss whose weights jump, which can expose single rows",
}
"""What a site may list under `allow`. None of it leaves by default."""


@dataclass(frozen=True)
class Need:
    """A permission that a request needs only with some payloads."""

    permission: str
    purpose: str
    applies: Callable[[Any], bool]
    """Given the query. It may read settings only, since a dry run has no arrays."""
    unless_masked: bool = False


@dataclass(frozen=True, kw_only=True)
class Disclosure:
    title: str
    """A few words for the report."""
    contents: str
    """All that the reply holds, for the dry run and the privacy page."""
    has_sums: bool = True
    needs: str | None = None
    """The permission without which it is refused. Such a reply singles its site out, so the
    limits for secure sums do not apply to it."""
    sometimes_needs: tuple[Need, ...] = ()
    extras: str | None = None
    """The permission without which all but the sums is left out of the reply."""
    hessian_terms: tuple[str, ...] = ()
    """The query's attributes that name terms whose Hessian columns the reply holds."""
