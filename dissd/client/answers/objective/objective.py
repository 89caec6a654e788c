"""A site's loss as a function of the coefficients, with a shared intercept or its own."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
from scipy.sparse import csr_array

from dissd.client.answers.objective import by_site, intervals
from dissd.client.answers.rows import Scaled
from dissd.families import Loss
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.messages import Reply
from dissd.protocol.queries import Intervals, Likelihood, OwnFit
from dissd.protocol.queries.model import FitQuery
from dissd.support.types import Floats, Ints

Curvature = Literal["smooth", "exact", "paper", "majoriser"]


@dataclass(frozen=True, kw_only=True)
class Local:
    """The loss and its derivatives in the rows' linear predictors, at one set of coefficients.

    All hold the sampling weights. The Hessian is diag(curvature) - LᵀL, with L the `low_rank`.
    """

    eta: Floats
    psi: Floats
    curvature: Floats
    low_rank: Floats | None = None
    """What the site's own intercept takes from the Hessian, as r by n."""
    prior: float = np.inf
    """The precision that holds that intercept at zero: none if it is free, infinite if shared."""
    shift: float = 0.0
    """That intercept."""
    psi_sd: Floats | None = None
    """How uncertain a random intercept leaves each ψ."""
    extras: dict[str, Floats] = field(default_factory=dict)

    @cached_property
    def shares(self) -> Floats:
        """Each row's weight in the site's own centre."""
        return self.curvature / max(self.curvature.sum() + self.prior, 1e-300)

    def centred(self, columns: Floats) -> Floats:
        """Columns less what the site's own intercept explains of them."""
        return columns if self.low_rank is None else columns - self.shares @ columns

    def hessian_times(self, columns: Floats) -> Floats:
        """The transpose of the Hessian times n by k columns."""
        if self.low_rank is None or not self.prior:
            return self.centred(columns).T * self.curvature
        return columns.T * self.curvature - (self.low_rank @ columns).T @ self.low_rank

    def hessian_diagonal(self, x: Matrix) -> Floats:
        diagonal = x.squares(self.curvature)
        if self.low_rank is None:
            return diagonal
        return np.asarray(diagonal - (x.left_product(self.low_rank) ** 2).sum(axis=0))

    def moves(self, x: Matrix, pattern: csr_array, query: Likelihood) -> Floats:
        """How far each line moves its carriers, beyond what the site's own baseline takes up."""
        x = x if self.low_rank is None else x.centred(x.left_product(self.shares))
        return x.projected_at(pattern, query.omega, query.terms, query.correction)

    @property
    def row_weights(self) -> dict[str, Floats]:
        """For `Reply.row_weights`."""
        return {"slope": self.psi, "curvature": self.curvature}


@dataclass(frozen=True)
class Objective:
    """Without an intercept of the site's own."""

    rows: Scaled
    loss: Loss
    block: Floats
    """The columns that have a coefficient."""
    has_own_intercept: ClassVar[bool] = False

    def at(self, beta: Floats, kind: Curvature = "smooth") -> Local:
        return self._derivatives(self.predictor(beta), kind)

    def values(self, beta: Floats, local: Local | None = None) -> Floats:
        """Parts that add up to the loss. `local` saves work, if it is known at `beta`."""
        if self.rows.is_corrected:
            return np.zeros(len(self.rows.y))
        eta = self.predictor(beta) if local is None else local.eta
        return self.weighted(self.loss.value(eta, self.rows.y))

    def earlier_values(self, beta: Floats, site_sd: float | None) -> Floats:
        """The `values` of an earlier round, which had this spread of any random intercepts."""
        return self.values(beta)

    def shape_sums(self, beta: Floats, local: Local) -> Floats:
        """The two derivatives in the loss's own parameter."""
        return np.asarray(self.weighted(self.loss.shape_terms(local.eta, self.rows.y)).sum(axis=1))

    def interval_sums(self, query: Intervals) -> Reply:
        """The scores along the request's directions, with the sandwich's bread and meat."""
        return intervals.interval_sums(self, query)

    def own_fit(self, query: OwnFit) -> Reply:
        """Each term's effect in these rows, with the other terms at their pooled values."""
        return by_site.own_fit(self, query)

    def refit_sums(self, betas: Floats) -> tuple[Floats, ...]:
        """For each of several fits: the rows' ψ and curvature, then the fields of `RefitTotals`."""
        return by_site.refit_sums(self, betas)

    def alone(self, loss: Loss, *, has_intercept: bool) -> "Objective":
        """These rows as a study of their own."""
        return (OwnIntercept if has_intercept else Objective)(self.rows, loss, self.block)

    def firth_leverage(self, query: FitQuery[Any]) -> Floats | None:
        """The leverages behind the request's penalty, if it has one."""
        if query.firth_terms is None or query.firth_beta is None or query.firth_inverse is None:
            return None
        return self.leverage(query.firth_terms, query.firth_beta, query.firth_inverse)

    def predictor(self, beta: Floats) -> Floats:
        return self.block @ beta + self.rows.offset

    def weighted(self, values: Floats) -> Floats:
        """Times the sampling weights, along the last axis."""
        return values if self.rows.weights is None else values * self.rows.weights

    def unweighted(self, values: Floats) -> Floats:
        return values if self.rows.weights is None else values / self.rows.weights

    def gradient_variances(self, x: Matrix, local: Local) -> Floats:
        """The variance of each column's gradient, with the weights and clusters and without."""
        clusters, psi = self.rows.clusters, local.psi
        if local.low_rank is not None:
            x = x.centred(x.left_product(local.shares))
        variance = x.squares(psi**2) if clusters is None else x.cluster_squares(psi, clusters)
        return np.array([variance, x.squares(self.unweighted(psi**2))])

    def leverage(self, terms: Ints, beta: Floats, inverse: Floats) -> Floats:
        """Each row's leverage on some terms, given their coefficients and inverse Hessian."""
        block = self.rows.x.columns(terms)
        local = replace(self, block=block).at(beta)
        block = local.centred(block)
        return np.asarray(local.curvature * np.maximum(((block @ inverse) * block).sum(axis=1), 0))

    def penalised(self, leverage: Floats) -> Self:
        """With Firth's penalty at these leverages, as pseudo-data."""
        weights = self.weighted(np.ones(len(leverage)))
        y, weights = self.loss.with_pseudo_data(self.rows.y, weights, leverage)
        return replace(self, rows=replace(self.rows, y=y, weights=weights))

    def _derivatives(self, eta: Floats, kind: Curvature) -> Local:
        loss, y = self.loss, self.rows.y
        if kind == "paper":
            psi, curvature = loss.paper_terms(eta, y)
        else:
            choices = {"exact": loss.exact_curvature, "majoriser": loss.majorant}
            psi, curvature = loss.psi(eta, y), choices.get(kind, loss.curvature)(eta, y)
        return Local(eta=eta, psi=self.weighted(psi), curvature=self.weighted(curvature))


@dataclass(frozen=True)
class OwnIntercept(Objective):
    """With a free intercept for the site, which is profiled out of every sum."""

    has_own_intercept = True

    def at(self, beta: Floats, kind: Curvature = "smooth") -> Local:
        eta = super().predictor(beta)
        shift = self._shift(eta)
        local = self._derivatives(eta + shift, kind)
        low_rank = local.curvature[None] / np.sqrt(max(local.curvature.sum(), 1e-300))
        return replace(local, low_rank=low_rank, prior=0.0, shift=shift)

    def predictor(self, beta: Floats) -> Floats:
        eta = super().predictor(beta)
        return eta + self._shift(eta)

    def _shift(self, eta: Floats) -> float:
        return float(self.loss.best_shift(eta, self.rows.y, self.rows.weights)) if len(eta) else 0.0
