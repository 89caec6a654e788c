"""A site's part in the paper's Algorithms 1 and 2."""

import numpy as np

from dissd.client.answers.local_start import penalised_fit
from dissd.client.answers.rows import fitted_rows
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
    rows = fitted_rows(site, query)
    psi, curvature = rows.loss.paper_terms(rows.predictor(query.beta), rows.y)
    h = None if rows.loss.has_link else np.asarray(curvature.sum())
    return PaperStepTotals(psi @ rows.x, h).to_reply(row_weights={"slope": psi})


def proximal(site: Site, query: Proximal) -> Reply:
    rows = fitted_rows(site, query)
    loss, eta = rows.loss, rows.predictor(query.beta)
    psi = loss.psi(eta, rows.y)
    totals = ProximalTotals(
        gradient=psi @ rows.x,
        loss=loss.value(eta, rows.y).sum(),
        psi_squares=float(psi @ psi),
        curvature=loss.curvature(eta, rows.y).sum(),
    )
    return totals.to_reply(row_weights={"slope": psi})


def scale(site: Site, query: Scale) -> Reply:
    rows = fitted_rows(site, query)
    eta = rows.predictor(query.beta)
    psi, _ = rows.loss.paper_terms(eta, rows.y)
    totals = ScaleTotals(ladder_sums(eta - rows.y, query.scale), np.asarray(psi @ psi))
    return totals.to_reply(row_weights={"slope": psi})


def local_start(site: Site, query: LocalStart) -> Reply:
    """The site's own ℓ1-penalised fit. It is not a sum."""
    rows = fitted_rows(site, query)
    beta, penalty = penalised_fit(rows, query.free, query.penalty, own_widths=query.own_widths)
    return Reply(
        own={"beta": beta}, info={"penalty": penalty}, row_weights=rows.row_weights(beta[None])
    )
