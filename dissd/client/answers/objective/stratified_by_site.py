"""A site's part in comparing the sites under a Cox model."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from dissd.client.answers.objective.by_site import REACH, follows_the_rows, without_reference
from dissd.numerics.risk_sets import PartialLikelihood
from dissd.numerics.roots import increasing_root
from dissd.protocol.messages import Reply
from dissd.protocol.queries.by_site import OwnEffects, OwnFit
from dissd.support.types import Floats

if TYPE_CHECKING:
    from dissd.client.answers.objective.stratified import InRiskSets, Stratified


def own_fit(objective: Stratified, query: OwnFit) -> Reply:
    local = objective.at(query.beta)
    if len(local.likelihood.sets.rows) < 2:
        return Reply()
    x, centred = objective.block - objective.block.mean(axis=0), local.centred(objective.block)
    centred[:, np.abs(centred).max(axis=0) < 1e-9] = 0.0
    centred[:, without_reference(query, centred)] = 0.0
    x *= centred.any(axis=0)
    reach = REACH * x.any(axis=0) / np.maximum(np.abs(x).max(axis=0), 1e-9)
    effects = _own_hazard_ratios(objective, local, query.beta, x, reach)
    return Reply(own=effects.to_sums(), row_weights=local.row_weights)


def _own_hazard_ratios(
    objective: Stratified, local: InRiskSets, beta: Floats, x: Floats, reach: Floats
) -> OwnEffects:
    """The own effects of the columns `x`, one at a time. `reach` bounds each one's change."""
    likelihood, eta = local.likelihood, objective.predictor(beta)

    def moved_by(changes: Floats) -> Iterator[PartialLikelihood]:
        return (
            PartialLikelihood.at(likelihood.sets, eta + change * column, objective.rows.weights)
            for change, column in zip(changes, x.T, strict=True)
        )

    def slope_at(changes: Floats) -> tuple[Floats, Floats]:
        slopes, information = np.array(list(map(_penalised_slope, moved_by(changes), x.T))).T
        return slopes, information

    change = increasing_root(slope_at, -reach, reach, 1e-9)
    low, high = (
        np.einsum("ji,ij->j", [own.psi for own in moved_by(end)], x) for end in (-reach, reach)
    )
    influence, product = likelihood.residuals(x)
    influence /= np.sqrt(np.maximum(1 - likelihood.baseline_leverage, 0.01))[:, None]
    information, squares = (product * x).sum(axis=0), local.centred_from(product) ** 2
    # The usual sampling weight among the rows that carry the score, which are mostly the events.
    weight = local.psi @ local.psi / np.maximum(objective.unweighted(local.psi) @ local.psi, 1e-300)
    events = local.curvature.sum()
    return OwnEffects(
        change=change,
        information_there=slope_at(change)[1] * follows_the_rows(beta, change, low, high),
        score=-local.psi @ x,
        information=information,
        observed_variance=(objective.by_patient(influence) ** 2).sum(axis=0),
        model_variance=weight * information,
        model_variance_squares=weight**3 * local.curvature @ squares**2,
        # Events are not overdispersed, and a count's fourth cumulant equals its variance.
        units=len(x),
        residual_squares=len(x),
        residual_fourths=4 * len(x),
        curvature=events,
        unit_curvature=events,
    )


def _penalised_slope(likelihood: PartialLikelihood, column: Floats) -> tuple[float, float]:
    """One coefficient's gradient under Firth's penalty, which keeps it finite, and its Hessian."""
    mean, second, third = likelihood.means(column[:, None] ** np.arange(1, 4)).T
    information = max(likelihood.set_weights @ (second - mean**2), 1e-12)
    skew = likelihood.set_weights @ (third - 3 * mean * second + 2 * mean**3)
    return likelihood.psi @ column - skew / (2 * information), information


def refit_sums(objective: Stratified, betas: Floats) -> tuple[Floats, ...]:
    """For each fit: the rows' ψ and curvature, then the fields of `RefitTotals`."""
    found, x = [], objective.block
    for local in map(objective.at, betas):
        influence, product = local.likelihood.residuals(x)
        units = objective.by_patient(influence)
        scalars = (
            float(len(local.likelihood.sets.rows)),
            local.likelihood.values.sum(),
            objective.unweighted(local.psi) @ local.psi,
            local.curvature.sum(),
        )
        sums = (local.psi @ x, x.T @ product, units.T @ units)
        found.append((local.psi, local.curvature, *scalars, *sums))
    return tuple(map(np.array, zip(*found, strict=True)))
