"""Newton's method for a fixed set of terms, fed with sums: one site's fit, or all but one's."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from dissd.numerics.bfgs import bfgs_update
from dissd.numerics.collinearity import dependent_terms
from dissd.support.types import Floats

MOST_STEPS = 60
_STILL_FLATTENING = 0.7


class Loss(Protocol):
    """What Newton's method needs to know of a loss."""

    has_link: ClassVar[bool]
    is_quadratic: ClassVar[bool]
    refit_tolerance: ClassVar[float]


@dataclass(frozen=True)
class Point:
    """Sums over some rows at one set of coefficients."""

    rows: float
    loss: float
    psi_squares: float
    curvature: float
    gradient: Floats
    hessian: Floats
    meat: Floats


class Refit:
    """Call `update` with the sums at `beta` until `status` is no longer `running`."""

    def __init__(self, beta: Floats, loss: Loss) -> None:
        self.beta = beta
        self.status = "running"
        self.unidentified = np.zeros(len(beta), bool)
        """Terms that these rows cannot tell apart, such as a level that they lack."""
        self.free = np.arange(len(beta))
        self._loss = loss
        self._last: tuple[Floats, Point] | None = None
        self._pairs: list[tuple[Floats, Floats]] = []

    def update(self, point: Point) -> None:
        if self._last is None:
            self._find_aliases(point)
        elif point.loss > self._last[1].loss * (1 + 1e-13):
            self.beta = (self.beta + self._last[0]) / 2
            return
        free = self.free
        hessian, flattening = point.hessian[np.ix_(free, free)], False
        if self._last is not None:
            step, before = self.beta - self._last[0], self._last[1]
            if self._loss.has_link:
                flattening = is_flattening(before.hessian, point.hessian, step)
            else:
                self._pairs.append((step[free], (point.gradient - before.gradient)[free]))
        if dependent_terms(hessian):
            self.status = "separated" if self._loss.has_link else "diverged"
            return
        move = np.linalg.solve(bfgs_update(hessian, self._pairs), point.gradient[free])
        moved = np.sqrt(abs(move @ hessian @ move) * point.curvature / (point.psi_squares or 1))
        if flattening and abs(move @ hessian @ move) < 1e-4:
            # The terms that still move are running to infinity, and the others have settled.
            self.unidentified[free] |= np.abs(move) > 0.02 * np.abs(move).max()
            self.status = "converged" if point.loss > 1e-2 else "separated"
        elif not flattening and moved < self._loss.refit_tolerance:
            self.status = "converged"
        else:
            self._last, self.beta = (self.beta, point), self.beta.copy()
            self.beta[free] -= move

    def estimates(self, point: Point, *, model_based: bool) -> tuple[Floats, Floats]:
        """Coefficients and standard errors once converged, NaN where a term has none."""
        block = np.ix_(self.free, self.free)
        bread = np.linalg.inv(point.hessian[block])
        covariance = bread @ point.meat[block] @ bread
        if model_based:
            noise = point.psi_squares / max(point.rows - len(self.free), 1)
            mean_curvature = 1.0 if self._loss.is_quadratic else point.curvature / point.rows
            covariance = bread * (1.0 if self._loss.has_link else noise / mean_curvature)
        se = np.full(len(self.beta), np.nan)
        se[self.free] = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        lacking = self.unidentified | ~(se > 0)
        return np.where(lacking, np.nan, self.beta), np.where(lacking, np.nan, se)

    def _find_aliases(self, point: Point) -> None:
        varies = np.flatnonzero(np.diag(point.hessian) > 1e-20 * point.curvature)
        self.unidentified[:] = True
        self.unidentified[varies] = False
        dependent = dependent_terms(point.hessian[np.ix_(varies, varies)])
        for term, parts in dependent.items():
            self.unidentified[varies[[term, *parts]]] = True
        self.free = np.delete(varies, list(dependent))


def is_flattening(before: Floats, after: Floats, step: Floats) -> bool:
    """Whether the Hessian fell sharply along the last step.

    Under separation each Newton step divides the separated rows' weights by e, for ever. Their
    standard errors explode, so the steps look ever smaller although they never shrink.
    """
    return bool(step @ after @ step < _STILL_FLATTENING * (step @ before @ step))
