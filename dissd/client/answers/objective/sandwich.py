"""The middle of a sandwich: the variance of sums of residuals times columns."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dissd.numerics.matrix.dense import by_cluster
from dissd.numerics.matrix.matrix import Matrix
from dissd.support.types import Floats, Ints

if TYPE_CHECKING:
    from dissd.client.answers.objective.objective import Local, Objective


@dataclass(frozen=True)
class Residuals:
    """Vectors whose variances add. A cluster's rows add before they are squared."""

    parts: tuple[Floats, ...]
    clusters: Ints | None

    def adding(self, part: Floats | None) -> Residuals:
        return self if part is None else replace(self, parts=(*self.parts, part))

    def times(self, factors: Floats) -> Residuals:
        return replace(self, parts=tuple(part * factors for part in self.parts))

    def variances(self, x: Matrix) -> Floats:
        """For each column."""
        if self.clusters is None:
            return x.squares(self._squares())
        return np.asarray(sum(x.cluster_squares(part, self.clusters) for part in self.parts))

    def covariance(self, columns: Floats) -> Floats:
        if self.clusters is None:
            return np.asarray((columns.T * self._squares()) @ columns)
        totals = np.vstack([by_cluster(part, self.clusters) @ columns for part in self.parts])
        return np.asarray(totals.T @ totals)

    def _squares(self) -> Floats:
        return np.asarray(sum(part**2 for part in self.parts))


def unbiased_residuals(
    objective: Objective, local: Local, inverse: Floats, usual_variance: float
) -> Residuals:
    """A row pulls the fit towards itself, so its residual is too small by its leverage."""
    clusters, psi = objective.rows.clusters, local.psi
    leverage, own_share = leverages(objective, local, inverse)
    alone = alone_share(leverage)
    usual = objective.unweighted(local.curvature) if objective.loss.has_link else usual_variance
    if not local.prior:
        leverage = leverage + own_share
    residuals = Residuals((psi * np.sqrt((1 - alone) / np.maximum(1 - leverage, 0.01)),), clusters)
    return residuals.adding(objective.weighted(np.sqrt(alone * usual)) if alone.any() else None)


def alone_share(leverage: Floats) -> Floats:
    """A row that alone fixes a term has no residual to show its noise, so the usual stands in."""
    return np.clip(10 * leverage - 9, 0.0, 1.0)


def leverages(objective: Objective, local: Local, inverse: Floats) -> tuple[Floats, Floats]:
    """Each row's leverage on the terms, and on the site's own intercept.

    A cluster's is taken along its own residuals, so that copies of a row have that row's.
    """
    block, clusters = local.centred(objective.block), objective.rows.clusters
    if clusters is None:
        return local.curvature * ((block @ inverse) * block).sum(axis=1), local.shares
    summing = by_cluster(local.psi, clusters)
    scores, size = summing @ block, summing @ (local.psi / np.maximum(local.curvature, 1e-150))
    size = np.maximum(size, 1e-300)
    on_terms = ((scores @ inverse) * scores).sum(axis=1) / size
    on_intercept = summing.sum(axis=1) ** 2 / size / max(local.curvature.sum(), 1e-8)
    return on_terms[clusters], on_intercept[clusters]


def evenness(objective: Objective, local: Local, chosen: Floats) -> Floats:
    """The sum and the sum of squares of each row's or cluster's part in a term's variance."""
    weights, clusters = objective.weighted(local.curvature), objective.rows.clusters
    squares = local.centred(chosen) ** 2
    parts = (
        squares * weights[:, None] if clusters is None else by_cluster(weights, clusters) @ squares
    )
    return np.array([parts.sum(axis=0), (parts**2).sum(axis=0)])
