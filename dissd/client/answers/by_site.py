"""A site's part in comparing the sites. Both requests single it out, so a policy may refuse."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.objective.building import objective_of
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.by_site import LeaveOut, OwnFit, RefitTotals

_CELLS_AT_ONCE = 4_000_000


def own_fit(site: Site, query: OwnFit) -> Reply:
    """Each term's effect in this site's rows, with the other terms at their pooled values."""
    reply = objective_of(site, query).own_fit(query)
    return replace(reply, info={"rows": len(site.rows(query.design).y)})


def leave_out(site: Site, query: LeaveOut) -> Reply:
    """Sums at each of several fits, with zeros for the fit that leaves this site out."""
    objective, betas = objective_of(site, query), query.betas
    batch = max(1, _CELLS_AT_ONCE // max(objective.block.size, 1))
    batches = [objective.refit_sums(betas[at : at + batch]) for at in range(0, len(betas), batch)]
    psi, curvature, *parts = map(np.concatenate, zip(*batches, strict=True))
    mine = np.array([name == site.name for name in query.left_out])
    for part in parts:
        part[mine] = 0.0
    row_weights = {"slope": psi[~mine], "curvature": curvature[~mine]}
    return RefitTotals(*parts).to_reply(row_weights=row_weights)
