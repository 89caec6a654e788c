"""A site's part in the fits that leave out one site each. A policy may refuse both requests."""

import numpy as np

from dissd.client.answers.rows import scaled_rows
from dissd.client.answers.step import step
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.step import Step
from dissd.protocol.queries.validation.held_out import HeldOut, OwnShare, Share
from dissd.support.errors import InputError

_LARGEST_SUM = 1e24
"""Secure sums hold this much."""


def own_share(site: Site, query: OwnShare) -> Reply:
    rows = scaled_rows(site, query)
    ones, observed = np.ones(len(rows.y)), []
    for name in query.incomplete:
        cases = site.cases(query.design)
        observed.append((cases.labelled() & ~cases.lacks(name)).sum())
    terms = np.array([rows.x.left_product(ones), rows.x.squares(ones)])
    moments = np.column_stack([terms, [rows.y.sum(), rows.y @ rows.y]])
    share = Share(np.array([ones.sum()]), moments, np.array(observed, np.float64))
    return Reply(own=share.to_sums())


def held_out(site: Site, query: HeldOut) -> Reply:
    """Each fit's sums, with zeros for the fit that leaves this site out."""
    takes_part = np.array([name != site.name for name in query.left_out])
    pairs = zip(takes_part, query.steps, strict=True)
    replies = [_usable_step(site, own) if is_asked else None for is_asked, own in pairs]
    failures = 1.0 * (takes_part & [reply is None for reply in replies])
    weights = [reply.row_weights for reply in replies if reply] or [{"slope": np.zeros(0)}]
    return Reply(
        query.joined([reply.sums if reply else None for reply in replies]) | {"failures": failures},
        row_weights={kind: np.vstack([own[kind] for own in weights]) for kind in weights[0]},
    )


def _usable_step(site: Site, query: Step) -> Reply | None:
    """One fit that diverges must not cost the others, nor the study's own."""
    try:
        with np.errstate(all="ignore"):
            reply = step(site, query)
    except InputError:  # An imputed value has made a term undefined.
        return None
    return reply if all((np.abs(own) < _LARGEST_SUM).all() for own in reply.sums.values()) else None
