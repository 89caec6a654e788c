"""A site's part in the paper's Algorithms 1 and 2."""

import numpy as np

from dissd.client.answers.local_start import penalised_fit
from dissd.client.answers.rows import fitted_rows
from dissd.client.site import Handler, Site
from dissd.numerics.residual_scale import ladder_sums
from dissd.protocol.messages import Reply, Request


def paper_step(site: Site, request: Request) -> Reply:
    """The gradient and Ĥ_j, each times the site's rows, so that totals weight sites exactly."""
    rows = fitted_rows(site, request)
    slope, curvature = rows.loss.paper_terms(rows.predictor(request.arrays["beta"]), rows.y)
    sums = {"gradient": slope @ rows.x}
    if not rows.loss.has_link:
        sums["h"] = np.asarray(curvature.sum())
    return Reply(sums, row_weights={"slope": slope})


def proximal_round(site: Site, request: Request) -> Reply:
    """The plain gradient, with the sums of the loss, ψ² and the curvature."""
    rows = fitted_rows(site, request)
    loss, eta = rows.loss, rows.predictor(request.arrays["beta"])
    slope = loss.slope(eta, rows.y)
    scalars = [loss.value(eta, rows.y).sum(), slope @ slope, loss.curvature(eta, rows.y).sum()]
    sums = {"gradient": slope @ rows.x, "scalars": np.array(scalars)}
    return Reply(sums, row_weights={"slope": slope})


def residual_scale(site: Site, request: Request) -> Reply:
    """Smooth counts of the residuals' sizes, and Σψ²."""
    rows = fitted_rows(site, request)
    eta = rows.predictor(request.arrays["beta"])
    slope, _ = rows.loss.paper_terms(eta, rows.y)
    ladder = ladder_sums(eta - rows.y, request.settings["scale"])
    return Reply({"ladder": ladder, "noise": np.asarray(slope @ slope)})


def local_start(site: Site, request: Request) -> Reply:
    """The site's own ℓ1-penalised fit. It is not a sum."""
    rows, settings = fitted_rows(site, request), request.settings
    beta, penalty = penalised_fit(
        rows, request.arrays["free"], settings["penalty"], own_widths=settings["own_widths"]
    )
    return Reply(own={"beta": beta}, info={"penalty": penalty})


HANDLERS: dict[str, Handler] = {
    "train.paper_step": paper_step,
    "train.proximal": proximal_round,
    "query.scale": residual_scale,
    "query.local_start": local_start,
}
