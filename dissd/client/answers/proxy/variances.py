"""What the interval round adds for corrected predictions.

Good predictions are seldom wrong, so their sandwich rests on a few labelled rows, and is too small
whenever those happen to be right. The predictor's own variance shows by how much.
"""

from dataclasses import replace

import numpy as np

from dissd.client.answers.objective.objective import Objective
from dissd.client.answers.proxy_rows.corrected import Correction
from dissd.client.site import Site
from dissd.numerics.matrix.choice import standardised
from dissd.protocol.messages import Reply
from dissd.protocol.queries.intervals import Intervals
from dissd.support.types import Floats


def with_label_noise(site: Site, query: Intervals, objective: Objective, reply: Reply) -> Reply:
    correction, sums = Correction.of(site, query), dict(reply.sums)
    features = correction.features
    if not features.can_vouch:
        zeros = {name: np.zeros(shape) for name, shape in query.sums().items()}
        return Reply(zeros, row_weights={"slope": np.zeros(0)})
    if "label_noise" in sums:  # The site adds nothing to this request.
        return reply
    if query.baselines == "own":
        objective = objective.alone(objective.loss, has_intercept=True)
    local, labelling = objective.at(query.beta), features.labelling
    at, (centre, spread) = labelling.is_labelled, query.scaling[:, :-1]
    x = standardised(features.labelled.x, centre, spread, intercept=query.intercept == "shared")
    if local.low_rank is not None:
        x = x.centred(objective.rows.x.left_product(local.shares))
    u = x.projected(query.omega, query.terms, query.correction)

    # ψ is linear in the outcome.
    slope = query.loss.psi(local.eta, np.zeros(len(at))) - query.loss.psi(
        local.eta, np.ones(len(at))
    )
    factors = (objective.weighted(slope) / labelling.shares)[at] ** 2
    variance, fourth = _moments(correction)
    noise = factors**2 * (fourth - variance**2)
    sums["label_noise"] = np.array(
        [
            u.squares(factors * correction.errors**2),
            u.squares(factors * variance),
            np.concatenate([noise @ (part * part) ** 2 for part in u.in_batches()]),
        ]
    )
    # With the weights of a corrected outcome, this over the summed curvature is the dispersion.
    sums["scalars"] = np.array([0.0, local.psi @ local.psi, sums["scalars"][2]])
    return replace(reply, sums=sums)


def _moments(correction: Correction) -> tuple[Floats, Floats]:
    """The second and fourth moments of each labelled row's error, by the predictor's own model."""
    features, dispersion = correction.features, correction.predictor.dispersion
    mean, kind = (
        correction.predicted[features.labelling.is_labelled],
        features.design.plan.outcome_kind,
    )
    if kind == "binary":
        variance = mean * (1 - mean)
        return variance, variance * (1 - 3 * variance)
    variance = dispersion * (mean if kind == "count" else np.ones(len(mean)))
    return variance, 3 * variance**2 + (kind == "count") * dispersion**2 * variance
