"""A site's part in the fits that leave out one site each. A policy may refuse both requests."""

import numpy as np

from dissd.client.answers.rows import scaled_rows
from dissd.client.answers.step import step
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.held_out import HeldOut, OwnShare, Share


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
    pairs = zip(query.left_out, query.steps, strict=True)
    replies = [None if name == site.name else step(site, own) for name, own in pairs]
    weights = [reply.row_weights for reply in replies if reply] or [{"slope": np.zeros(0)}]
    return Reply(
        query.joined([reply.sums if reply else None for reply in replies]),
        row_weights={kind: np.vstack([own[kind] for own in weights]) for kind in weights[0]},
    )
