"""A site's rows on the study's scale, and their fit under a request's coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.client.site import Site
from dissd.families import Loss
from dissd.protocol.queries.model import FitQuery, ScaledQuery
from dissd.support.types import Floats, Ints

_ROWS_AT_ONCE = 128
_CELLS_IN_CACHE = 65_536


@dataclass(frozen=True)
class Scaled:
    """Labelled rows, standardised. A study-wide intercept is the first column."""

    x: Floats
    y: Floats
    offset: Floats | float


@dataclass(frozen=True)
class Fitted:
    """The rows that inform the slopes, with their linear predictor."""

    x: Floats
    y: Floats
    offset: Floats | float
    loss: Loss
    own_intercept: bool
    """Whether the site has an intercept of its own, profiled out of every sum."""
    terms: Ints
    """The columns that have a coefficient in the request."""
    block: Floats
    """Those columns of `x`."""

    def predictor(self, beta: Floats) -> Floats:
        eta = self.block @ beta + self.offset
        return eta + self.shift(eta) if self.own_intercept else eta

    def shift(self, eta: Floats) -> Floats | float:
        """The site's own intercept, given the rest of the linear predictor."""
        return self.loss.best_shift(eta, self.y) if len(eta) else 0.0

    def row_weights(self, betas: Floats) -> dict[str, Floats]:
        """For `Reply.row_weights`: each row's ψ and curvature, at each row of `betas`."""
        eta = np.array([self.predictor(beta) for beta in betas]).reshape(len(betas), len(self.y))
        return {"slope": self.loss.psi(eta, self.y), "curvature": self.loss.curvature(eta, self.y)}

    def within(self, columns: Floats, weights: Floats) -> Floats:
        """Columns less whatever the site's own intercept explains of them."""
        return columns - weighted_mean(columns, weights) if self.own_intercept else columns


def weighted_mean(columns: Floats, weights: Floats) -> Floats:
    return np.asarray(weights @ columns / max(weights.sum(), 1e-300))


def _column_batches(x: Floats) -> Iterator[slice]:
    """Groups of columns whose temporary arrays stay in the processor's cache."""
    size = max(1, _CELLS_IN_CACHE // max(len(x), 1))
    return (slice(start, start + size) for start in range(0, x.shape[1], size))


def weighted_products(weights: Floats, a: Floats, b: Floats) -> Floats:
    """Σ w a b for each column."""
    return np.concatenate([weights @ (a[:, at] * b[:, at]) for at in _column_batches(a)])


def standardise(x: Floats, centre: Floats, spread: Floats, *, intercept: bool) -> Floats:
    """One copy of the covariates on the study's scale, with each column's values side by side."""
    scaled = np.empty((len(x), x.shape[1] + intercept), order="F")
    scaled[:, : int(intercept)] = 1.0
    factor = 1 / spread
    for start in range(0, len(x), _ROWS_AT_ONCE):
        part = x[start : start + _ROWS_AT_ONCE] - centre
        part *= factor
        scaled[start : start + _ROWS_AT_ONCE, int(intercept) :] = part
    return scaled


def scaled_rows(site: Site, query: ScaledQuery[Any]) -> Scaled:
    def scale() -> Scaled:
        rows, (centre, spread) = site.rows(query.design), query.scaling
        x = standardise(rows.x, centre[:-1], spread[:-1], intercept=query.intercept == "shared")
        offset = 0.0 if rows.offset is None else rows.offset
        if query.linked:
            return Scaled(x, rows.y, offset)
        return Scaled(x, (rows.y - offset - centre[-1]) / spread[-1], 0.0)

    return site.remember("scaled", query.scaling_key, scale)


def fitted_rows(site: Site, query: FitQuery[Any]) -> Fitted:
    rows, loss, terms = scaled_rows(site, query), query.loss, query.terms
    own_intercept = query.intercept == "site"
    if own_intercept and not loss.has_finite_intercept(rows.y):
        # An infinite intercept fits these rows perfectly whatever the slopes are.
        rows = Scaled(rows.x[:0], rows.y[:0], 0.0)
    return Fitted(rows.x, rows.y, rows.offset, loss, own_intercept, terms, rows.x.T[terms].T)


def covariate_rows(site: Site, query: ScaledQuery[Any]) -> Floats:
    """Every complete covariate row, labelled or not, on the study's scale."""
    rows, (centre, spread) = site.rows(query.design), query.scaling
    pool = np.vstack([rows.x, rows.unlabelled])
    pool -= centre[:-1]
    pool /= spread[:-1]
    return pool
