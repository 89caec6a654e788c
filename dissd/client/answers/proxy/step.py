"""A site's sums in one round of the fit to all rows."""

import numpy as np

from dissd.client.answers.objective.building import objective_of
from dissd.client.answers.proxy_rows.corrected import Correction
from dissd.client.site import Site
from dissd.protocol.messages import Reply
from dissd.protocol.queries.proxy.requests import MORE_REVIEWS, Corrected, CorrectedTotals


def step(site: Site, query: Corrected) -> Reply:
    correction, objective = Correction.of(site, query), objective_of(site, query)
    if not correction.features.can_vouch:
        zeros = {name: np.zeros(shape) for name, shape in query.sums().items()}
        return Reply(zeros, own={"gain": np.zeros(1)}, row_weights={"slope": np.zeros(0)})
    x, local = objective.rows.x, objective.at(query.beta)
    predicted = objective.weighted(query.loss.psi(local.eta, correction.predicted))
    products = x.left_product(
        np.vstack([local.psi, predicted, local.hessian_times(objective.block)])
    )
    rows, labelling = len(local.psi), correction.features.labelling
    stands_for, information = labelling.weights(), rows * correction.worth()
    shared_out = MORE_REVIEWS * len(stands_for) / max(query.labelled, 1)
    totals = CorrectedTotals(
        rows=rows,
        psi_squares=float(local.psi @ local.psi),
        weight=local.curvature.sum(),
        weight_squares=float(local.curvature @ local.curvature),
        gradient=products[0],
        predicted_gradient=products[1],
        variances=objective.gradient_variances(x, local)[0],
        columns=products[2:],
        diagonal=local.hessian_diagonal(x),
        errors=float(stands_for @ correction.errors**2),
        residuals=float(stands_for @ correction.residuals**2),
        information=information,
        gain=rows * correction.worth(shared_out) - information,
    )
    own = {"gain": np.array([rows * correction.worth(MORE_REVIEWS) - information]).round()}
    # The unlabelled rows must not hide how few labelled ones carry the correction.
    carried = (local.psi - predicted)[labelling.is_labelled]
    return totals.to_reply(own=own, row_weights=local.row_weights | {"correction": carried})
