"""A site's sums for the intervals of a Cox model. Score residuals take the place of ψ times x."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dissd.client.answers.objective.sandwich import alone_share, evenness, leverages
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.messages import Reply
from dissd.protocol.queries.intervals import Intervals, IntervalTotals
from dissd.support.types import Floats

if TYPE_CHECKING:
    from dissd.client.answers.objective.stratified import InRiskSets, Stratified


def interval_sums(objective: Stratified, query: Intervals) -> Reply:
    local, x = objective.at(query.beta), objective.rows.x
    u = x.projected(query.omega, query.terms, query.correction)
    sandwich = _Sandwich.of(objective, local, query)

    information, own_information, meat = sandwich.of_each(u, x)

    chosen, score = u.columns(query.joint), u.left_product(local.psi)
    influence, product = local.likelihood.residuals(chosen)
    units = sandwich.units(influence, product)
    joint_meat = units.T @ units
    if query.se == "model":
        meat, joint_meat = own_information, product.T @ chosen
    elif query.se == "cluster":
        meat, joint_meat = score**2, np.outer(score[query.joint], score[query.joint])
    return IntervalTotals(
        loss=local.likelihood.values.sum(),
        psi_squares=float(objective.unweighted(local.psi) @ local.psi),
        weight=local.curvature.sum(),
        score=score,
        information=information,
        own_information=own_information,
        meat=meat,
        cross=product.T @ x.columns(query.joint),
        joint_meat=joint_meat,
        evenness=evenness(objective, local, chosen) if query.evenness else None,
    ).to_reply(row_weights=local.row_weights)


@dataclass(frozen=True)
class _Sandwich:
    """Lin and Wei's, with residuals that are raised by their leverage under `--se robust`."""

    objective: Stratified
    local: InRiskSets
    factors: Floats
    stand_in: Floats
    """The model's standard deviation of ψ, for a row that alone fixes a term."""

    @classmethod
    def of(cls, objective: Stratified, local: InRiskSets, query: Intervals) -> _Sandwich:
        rows = len(local.psi)
        if query.inverse is None:
            return cls(objective, local, np.ones(rows), np.zeros(rows))
        on_terms = leverages(objective, local, query.inverse)[0]
        on_baseline = local.likelihood.baseline_leverage
        if (clusters := objective.rows.clusters) is not None:
            # A cluster pulls its risk sets as far as its residuals agree. A whole stratum cannot.
            totals, squares = np.bincount(clusters, local.psi), np.bincount(clusters, local.psi**2)
            on_baseline = on_baseline * (totals**2 / np.maximum(squares, 1e-300))[clusters]
        alone = alone_share(on_terms)
        factors = np.sqrt((1 - alone) / np.maximum((1 - on_terms) * (1 - on_baseline), 0.01))
        return cls(objective, local, factors, np.sqrt(alone * objective.weighted(local.curvature)))

    def of_each(self, u: Matrix, x: Matrix) -> Floats:
        """For each direction: the Hessian with its term and with itself, and the meat."""
        is_by_row = self.objective.rows.clusters is None and not self.stand_in.any()
        if is_by_row and (sparse := self.local.sparse):
            meat = sparse.influence_squares(u, self.factors**2)
            return np.array([sparse.diagonal_with(u, x), sparse.diagonal(u), meat])
        parts = []
        for directions, columns in zip(u.in_batches(), x.in_batches(), strict=True):
            influence, product = self.local.likelihood.residuals(directions)
            bread = [(product * columns).sum(axis=0), (product * directions).sum(axis=0)]
            parts.append([*bread, (self.units(influence, product) ** 2).sum(axis=0)])
        return np.hstack(parts)

    def units(self, influence: Floats, product: Floats) -> Floats:
        """Independent parts of the score, whose squares add up to its variance."""
        units = self.objective.by_patient(influence * self.factors[:, None])
        if not self.stand_in.any():
            return units
        usual = self.local.centred_from(product) * self.stand_in[:, None]
        return np.vstack([units, self.objective.by_patient(usual)])
