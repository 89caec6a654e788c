"""A site's partial likelihood: a baseline hazard for each stratum is profiled out of every sum."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dissd.client.answers.objective.objective import Curvature, Local, Objective
from dissd.numerics.matrix.dense import by_cluster
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.risk_sets import PartialLikelihood
from dissd.support.types import Floats

_CELLS_AT_ONCE = 200_000
_LEAST_COLUMNS = 8


@dataclass(frozen=True, kw_only=True)
class InRiskSets(Local):
    """Its `eta` is the log of each row's expected events, and its curvature is those events."""

    likelihood: PartialLikelihood

    def centred(self, columns: Floats) -> Floats:
        """Each row less the mean of the risk sets in which it stands."""
        return self.centred_from(self.likelihood.hessian_times(columns))

    def centred_from(self, product: Floats) -> Floats:
        """The same, from the Hessian times the columns."""
        return product / np.where(self.curvature > 0, self.curvature, np.inf)[:, None]

    def hessian_times(self, columns: Floats) -> Floats:
        return self.likelihood.hessian_times(columns).T

    def hessian_diagonal(self, x: Matrix) -> Floats:
        return np.concatenate([self.likelihood.information(part) for part in in_batches(x)])


@dataclass(frozen=True)
class Stratified(Objective):
    def at(self, beta: Floats, kind: Curvature = "smooth") -> InRiskSets:
        found = self._likelihood(beta)
        expected = np.maximum(found.expected, 0.0)
        eta = np.log(np.maximum(self.unweighted(expected), 1e-300))
        return InRiskSets(eta=eta, psi=found.psi, curvature=expected, likelihood=found)

    def values(self, beta: Floats, local: Local | None = None) -> Floats:
        known = local.likelihood if isinstance(local, InRiskSets) else self._likelihood(beta)
        return known.values

    def gradient_variances(self, x: Matrix, local: Local) -> Floats:
        assert isinstance(local, InRiskSets)
        parts = []
        for columns in in_batches(x):
            influence = local.likelihood.residuals(columns)[0]
            independent = self.unweighted(influence.T**2).sum(axis=1)
            parts.append([(self.by_patient(influence) ** 2).sum(axis=0), independent])
        return np.hstack(parts)

    def by_patient(self, values: Floats) -> Floats:
        """Rows by k values, summed within any clusters."""
        clusters = self.rows.clusters
        return values if clusters is None else by_cluster(np.ones(len(values)), clusters) @ values

    def _likelihood(self, beta: Floats) -> PartialLikelihood:
        assert self.rows.risk_sets is not None
        return PartialLikelihood.at(self.rows.risk_sets, self.predictor(beta), self.rows.weights)


def in_batches(x: Matrix) -> Iterator[Floats]:
    """All columns, a few at a time. Their means in risk sets are dense, however they are stored."""
    rows, width = x.shape
    size = max(_CELLS_AT_ONCE // max(rows, 1), _LEAST_COLUMNS)
    for at in range(0, max(width, 1), size):
        yield np.ascontiguousarray(x.columns(np.arange(at, min(at + size, width))))
