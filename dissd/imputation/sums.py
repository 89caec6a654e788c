"""The sums from which the chained equations are fitted, each over the rows that have its column."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dissd.imputation.completion import Batch, Completion, Fitted
from dissd.imputation.equations import Equations, Regression
from dissd.imputation.evidence import Evidence
from dissd.numerics.matrix.dense import by_cluster
from dissd.support.types import Flags, Floats

_HESSIANS = 3
"""A regression's Hessian is the mean of so many imputations'."""

_SCALARS = 6


@dataclass
class RegressionSums:
    """Views of one flat array. Each group's own intercept is profiled out."""

    gradients: Floats
    """One for each imputation."""
    triangle: Floats
    """Of the Hessian, which is symmetric."""
    squares: Floats
    """For each imputation, the weighted squares of the residuals and of the groups' intercepts."""
    scalars: Floats
    """The weight of all rows and of the labelled ones; the squares of the groups' intercepts and
    the share of each that its rows decide; and the variance of Σψ with the weights and clusters,
    and without them."""

    @property
    def hessian(self) -> Floats:
        size = self.gradients.shape[1]
        hessian, upper = np.empty((size, size)), _upper(size)
        hessian[upper] = hessian.T[upper] = self.triangle
        return hessian


@lru_cache(maxsize=64)
def _upper(size: int) -> Flags:
    return np.triu(np.ones((size, size), bool))


def sums_size(equations: Equations) -> int:
    return sum(math.prod(s) for r in equations.regressions for s in _shapes(r) if r.is_fitted)


def split_sums(equations: Equations, flat: Floats) -> dict[int, RegressionSums]:
    """By feature, for those that are fitted. A checkpoint of protocol 2 holds whole Hessians."""
    found, used, is_whole = {}, 0, len(flat) > sums_size(equations)
    for k, regression in enumerate(equations.regressions):
        if regression.is_fitted:
            shapes = _shapes(regression, is_whole=is_whole)
            views = (flat[used : (used := used + math.prod(s))].reshape(s) for s in shapes)
            found[k] = sums = RegressionSums(*views)
            if is_whole:
                sums.triangle = ((sums.triangle + sums.triangle.T) / 2)[_upper(len(sums.triangle))]
    return found


def _shapes(regression: Regression, *, is_whole: bool = False) -> list[tuple[int, ...]]:
    count, size = regression.coefficients.shape
    hessian = (size, size) if is_whole else (size * (size + 1) // 2,)
    return [(count, size), hessian, (count,), (_SCALARS,)]


class Summing:
    """Adds up a site's groups, batch by batch."""

    def __init__(self, equations: Equations, *, screen: bool) -> None:
        self.equations, self.screen = equations, screen
        self.flat = np.zeros(sums_size(equations))
        self.sums = split_sums(equations, self.flat)
        count = len(equations.regressions)
        self.scores = np.zeros((count, equations.term_count + count))
        """Each regression's residual times each term and feature, averaged over imputations."""

    def add(self, group: Completion, batches: Iterable[Batch]) -> Floats:
        """Returns the group's draws."""
        equations, draws = self.equations, []
        evidence = Evidence(equations, group.rows, group.outcome, equations.outcome_model[1])
        mean_psi = np.zeros_like(group.weights)
        for batch in batches:
            fitted = batch.fitted(evidence)
            self._add_gradients(batch, fitted)
            if batch.imputations.start == 0:
                self._add_hessians(group, fitted)
            mean_psi += fitted.psi.sum(axis=0) / equations.count
            draws.append(batch.draws())
        if self.screen:
            self.scores[:, : equations.term_count] += group.rows.x.left_product(mean_psi.T)
        return np.vstack(draws)

    def _add_gradients(self, batch: Batch, fitted: Fitted) -> None:
        group, psi, equations = batch.group, fitted.psi, self.equations
        of_features = fitted.features.transpose(0, 2, 1) @ psi
        of_outcome = np.einsum("mnk,mnk->mk", np.broadcast_to(fitted.evidence, psi.shape), psi)
        gradients = np.hstack([group.complete.T @ psi, of_features, of_outcome[:, None]])
        squares = np.einsum("mnk,mnk,nk->mk", psi, psi, 1 / np.maximum(group.weights, 1e-100))
        self.scores[:, equations.term_count :] += of_features.sum(axis=0).T / equations.count
        for k, sums in self.sums.items():
            own, shift = gradients[:, group.places[k], k], fitted.shift[:, k]
            if group.outcome is None:
                own[:, -1] = own[:, :-1] @ group.regressions[k].stand_in
            sums.gradients[batch.imputations] += own
            sums.squares[batch.imputations] += squares[:, k] + group.pulls[k] * shift**2
            sums.scalars[2] += shift @ shift / equations.count

    def _add_hessians(self, group: Completion, fitted: Fitted) -> None:
        count, first = min(_HESSIANS, len(fitted.psi)), self.equations.numbers
        evidence = np.broadcast_to(fitted.evidence, fitted.psi.shape)
        for m in range(count):
            columns = np.vstack([group.complete.T, fitted.features[m].T, evidence[m, :, :1].T])
            for k, sums in self.sums.items():
                weights = group.weights[:, k] if k < first else fitted.curvature[m, :, k - first]
                x = columns[group.places[k]]
                x[-1] = (
                    evidence[m, :, k] if group.outcome else group.regressions[k].stand_in @ x[:-1]
                )
                x *= np.sqrt(weights)
                hessian = x @ x.T
                taken = np.outer(hessian[0], hessian[0]) / (hessian[0, 0] + group.pulls[k])
                sums.triangle += (hessian - taken)[_upper(len(x))] / count
        self._add_scalars(group, fitted.psi[0], fitted.information[0])

    def _add_scalars(self, group: Completion, psi: Floats, information: Floats) -> None:
        alone = (psi**2 / np.maximum(group.weights, 1e-100)).sum(axis=0)
        together = alone
        if (outcome := group.outcome) is not None:
            if outcome.clusters is not None:
                psi = by_cluster(np.ones(len(psi)), outcome.clusters) @ psi
            together = (psi**2).sum(axis=0)
        weight = group.weights.sum(axis=0)
        seen = information / (information + group.pulls)
        scalars = np.array([weight, weight * bool(outcome), 0 * weight, seen, together, alone])
        for k, sums in self.sums.items():
            sums.scalars += scalars[:, k]
