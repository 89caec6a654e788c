"""`working_share`: how many Hessian columns may leave in a run."""

import math
from typing import Any

from dissd.client.governance.rules.context import Context
from dissd.data.design.design import Design
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Query
from dissd.support.errors import RefusalError


def within_share(at: Context, query: DesignQuery[Any]) -> None:
    named = _hessian_terms(query, Design.from_text(query.design))
    at.working[:] = dict.fromkeys([*at.working, *named])
    check_size(at, query, len(at.working))


def limit(at: Context, query: DesignQuery[Any]) -> float:
    """The Hessian columns that the site allows, given its own rows."""
    rows = at.site.rows(query.design).effective_size
    # A site without a labelled row sends only zeros.
    if not rows or at.is_study_wide("working_share", query):
        return math.inf
    limits = at.policy.secure_limits if at.masked_among else at.policy.limits
    return math.floor(limits.working_share * rows + 1e-9)


def check_size(at: Context, query: DesignQuery[Any], columns: int) -> None:
    if columns > limit(at, query):
        raise RefusalError(
            f"its policy allows fewer than the {columns} Hessian columns that this run asks "
            "for (policy.working_share); keep fewer terms, or " + at.remedy("working_share", query)
        )


def _hessian_terms(query: Query[Any], design: Design) -> list[str]:
    has_intercept = getattr(query, "intercept", None) == "shared"
    names = ("",) * has_intercept + design.terms
    found = []
    for key in query.disclosure.hessian_terms:
        terms = getattr(query, key)
        is_list = terms.ndim == 1 and len(set(terms)) == len(terms)
        if not is_list or ((terms < 0) | (terms >= len(names))).any():
            raise MalformedError(f"its '{key}' is not a list of the model's terms")
        found += [names[term] for term in terms]
    return found
