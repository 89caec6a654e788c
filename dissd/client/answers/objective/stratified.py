"""A site's partial likelihood: a baseline hazard for each stratum is profiled out of every sum."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy.sparse import csr_array

from dissd.client.answers.objective import stratified_by_site, stratified_intervals
from dissd.client.answers.objective.objective import Curvature, Local, Objective
from dissd.numerics.matrix.dense import Dense, by_cluster
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.risk_sets import PartialLikelihood
from dissd.protocol.messages import Reply
from dissd.protocol.queries import Intervals, Likelihood, OwnFit
from dissd.support.types import Floats

if TYPE_CHECKING:
    from dissd.numerics.matrix.sparse_likelihood import SparseLikelihood

_LINES_AT_ONCE = 32


@dataclass(frozen=True, kw_only=True)
class InRiskSets(Local):
    """Its `eta` is the log of each row's expected events, and its curvature is those events."""

    likelihood: PartialLikelihood
    sparse: "SparseLikelihood | None"
    """The same, if it can sum the site's columns without making them dense."""

    def centred(self, columns: Floats) -> Floats:
        """Each row less the mean of the risk sets in which it stands."""
        return self.centred_from(self.likelihood.hessian_times(columns))

    def centred_from(self, product: Floats) -> Floats:
        """The centred columns, given the Hessian times them."""
        return product / np.where(self.curvature > 0, self.curvature, np.inf)[:, None]

    def hessian_times(self, columns: Floats) -> Floats:
        return self.likelihood.hessian_times(columns).T

    def hessian_diagonal(self, x: Matrix) -> Floats:
        if self.sparse and not isinstance(x, Dense):
            return self.sparse.diagonal(x)
        return np.concatenate([self.likelihood.information(part) for part in x.in_batches()])

    def moves(self, x: Matrix, pattern: csr_array, query: Likelihood) -> Floats:
        if self.sparse:
            directions = x.projected(query.omega, query.terms, query.correction)
            curvature = np.where(self.curvature > 0, self.curvature, np.inf)
            moved = self.sparse.hessian_at(directions, pattern)
            return np.asarray(moved / curvature[pattern.indices])
        parts = []
        for first in range(0, len(query.lines), _LINES_AT_ONCE):
            lines = slice(first, first + _LINES_AT_ONCE)
            u, part = self.centred(x.right_product(query.directions(lines))), pattern[lines]
            parts.append(u[part.indices, np.repeat(np.arange(u.shape[1]), np.diff(part.indptr))])
        return np.concatenate(parts)


@dataclass(frozen=True)
class Stratified(Objective):
    def at(self, beta: Floats, kind: Curvature = "smooth") -> InRiskSets:
        found = self._likelihood(beta)
        expected = np.maximum(found.expected, 0.0)
        eta = np.log(np.maximum(self.unweighted(expected), 1e-300))
        sparse = None if type(found) is PartialLikelihood else cast("SparseLikelihood", found)
        return InRiskSets(
            eta=eta, psi=found.psi, curvature=expected, likelihood=found, sparse=sparse
        )

    def values(self, beta: Floats, local: Local | None = None) -> Floats:
        known = local.likelihood if isinstance(local, InRiskSets) else self._likelihood(beta)
        return known.values

    def gradient_variances(self, x: Matrix, local: Local) -> Floats:
        assert isinstance(local, InRiskSets)
        if self.rows.clusters is None and local.sparse and not isinstance(x, Dense):
            both = (ones := np.ones(len(local.psi))), self.unweighted(ones)
            return np.array([local.sparse.influence_squares(x, factors) for factors in both])
        parts = []
        for columns in x.in_batches():
            influence = local.likelihood.residuals(columns)[0]
            independent = self.unweighted(influence.T**2).sum(axis=1)
            parts.append([(self.by_patient(influence) ** 2).sum(axis=0), independent])
        return np.hstack(parts)

    def interval_sums(self, query: Intervals) -> Reply:
        return stratified_intervals.interval_sums(self, query)

    def own_fit(self, query: OwnFit) -> Reply:
        return stratified_by_site.own_fit(self, query)

    def refit_sums(self, betas: Floats) -> tuple[Floats, ...]:
        return stratified_by_site.refit_sums(self, betas)

    def by_patient(self, values: Floats) -> Floats:
        """Rows by k values, summed within any clusters."""
        clusters = self.rows.clusters
        return values if clusters is None else by_cluster(np.ones(len(values)), clusters) @ values

    def _likelihood(self, beta: Floats) -> PartialLikelihood:
        sets, eta = self.rows.risk_sets, self.predictor(beta)
        assert sets is not None
        if isinstance(self.rows.x, Dense) or sets.last is None:
            return PartialLikelihood.at(sets, eta, self.rows.weights)
        from dissd.numerics.matrix.sparse_likelihood import SparseLikelihood  # It imports numba.

        return SparseLikelihood.at(sets, eta, self.rows.weights)
