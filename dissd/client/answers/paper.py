"""A site's part in the paper's Algorithms 1 and 2."""

import numpy as np

from dissd.client.answers.local_start import penalised_fit
from dissd.client.answers.objective.building import objective_of
from dissd.client.site import Site
from dissd.numerics.residual_scale import ladder_sums
from dissd.protocol.messages import Reply
from dissd.protocol.queries.paper import (
    LocalStart,
    PaperStep,
    PaperStepTotals,
    Proximal,
    ProximalTotals,
    Scale,
    ScaleTotals,
)


def paper_step(site: Site, query: PaperStep) -> Reply:
    objective = objective_of(site, query)
    local = objective.at(query.beta, "paper")
    h = None if objective.loss.has_link else np.asarray(local.curvature.sum())
    totals = PaperStepTotals(objective.rows.x.left_product(local.psi), h)
    return totals.to_reply(row_weights={"slope": local.psi})


def proximal(site: Site, query: Proximal) -> Reply:
    objective = objective_of(site, query)
    local = objective.at(query.beta)
    totals = ProximalTotals(
        gradient=objective.rows.x.left_product(local.psi),
        loss=objective.values(query.beta, local).sum(),
        psi_squares=float(local.psi @ local.psi),
        curvature=local.curvature.sum(),
    )
    return totals.to_reply(row_weights={"slope": local.psi})


def scale(site: Site, query: Scale) -> Reply:
    objective = objective_of(site, query)
    local = objective.at(query.beta, "paper")
    ladder = ladder_sums(local.eta - objective.rows.y, query.scale)
    totals = ScaleTotals(ladder, np.asarray(local.psi @ local.psi))
    return totals.to_reply(row_weights={"slope": local.psi})


def local_start(site: Site, query: LocalStart) -> Reply:
    """The site's own ℓ1-penalised fit. It is not a sum."""
    objective = objective_of(site, query)
    beta, penalty = penalised_fit(objective, query.free, query.penalty, own_widths=query.own_widths)
    weights = objective.at(beta).row_weights
    return Reply(own={"beta": beta}, info={"penalty": penalty}, row_weights=weights)
