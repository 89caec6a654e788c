"""The interface that every loss implements."""

import dataclasses
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from dissd.numerics.roots import increasing_root
from dissd.support.types import Floats, Json


@dataclasses.dataclass(frozen=True)
class Loss(ABC):
    """A loss for one row, as a function of its linear predictor `eta` and its outcome `y`.

    Arguments broadcast, with rows along the first axis.
    """

    name: ClassVar[str]
    has_link: ClassVar[bool] = False
    """True for a generalised linear model, False for a function of the residual."""
    has_risk_sets: ClassVar[bool] = False
    """Whether rows are compared with those at risk beside them, and so are not summed alone."""
    has_shape: ClassVar[bool] = False
    """Whether it has a parameter of its own, which is fitted beside the coefficients."""
    is_quadratic: ClassVar[bool] = False
    """Whether the Hessian is the same at all coefficients, so that one Newton step is exact."""
    refit_tolerance: ClassVar[float] = 1e-7
    """The step, in standard errors, at which a fit of a fixed set of terms has converged."""
    has_jumps: ClassVar[bool] = False
    """Whether `paper_terms` or `exact_curvature` jump, so that one row can show in a difference."""
    has_textbook_sandwich: ClassVar[bool] = False
    """Whether the plain sandwich uses `exact_curvature`, in place of the smooth `curvature`."""
    is_smoothed: ClassVar[bool] = False
    """Whether it stands in for a loss with a kink, whose curvature is the residuals' density."""

    @abstractmethod
    def value(self, eta: Floats, y: Floats) -> Floats:
        """The loss, which is zero at a perfect fit."""

    @abstractmethod
    def psi(self, eta: Floats, y: Floats) -> Floats:
        """The first derivative in `eta`, ψ."""

    @abstractmethod
    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        """The second derivative in `eta`."""

    def curvature(self, eta: Floats, y: Floats) -> Floats:
        """The weights of the Hessian that leaves a site.

        They are smooth in `eta`, or two replies could differ by exactly one patient's row.
        """
        return self.exact_curvature(eta, y)

    def majorant(self, eta: Floats, y: Floats) -> Floats:
        """Weights that make a step safe far from the optimum.

        They exceed half the curvature of a parabola that lies above the loss, so a step descends.
        """
        return self.curvature(eta, y)

    def paper_terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Each row's share of the gradient and of Ĥ in the paper's algorithms."""
        return self.psi(eta, y), self.exact_curvature(eta, y)

    def shift_bounds(self, eta: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Bounds on the intercept that minimises the summed loss."""
        residual = y - eta
        return residual.min(axis=0), residual.max(axis=0)

    def has_finite_intercept(self, y: Floats) -> bool:
        """False where the outcomes push an intercept to infinity, as with no events."""
        return len(y) > 0

    def best_shift(self, eta: Floats, y: Floats, weights: Floats | None = None) -> Floats:
        """The intercept that minimises the summed loss. `weights` has one value for each row."""
        each = np.ones(len(y)) if weights is None else weights

        def slope_at(shift: Floats) -> tuple[Floats, Floats]:
            return each @ self.psi(eta + shift, y), each @ self.exact_curvature(eta + shift, y)

        return increasing_root(slope_at, *self.shift_bounds(eta, y, each))

    def curvature_growth(self, eta: float) -> float:
        """Under a link: the slope of the curvature's logarithm, which is 1 for the log link."""
        above, below = np.log(self.exact_curvature(np.array([eta + 0.01, eta - 0.01]), np.zeros(2)))
        return float(above - below) / 0.02

    def with_pseudo_data(
        self, y: Floats, weights: Floats, leverage: Floats
    ) -> tuple[Floats, Floats]:
        """Outcomes and weights whose likelihood includes Firth's penalty at these leverages.

        This is for the log link, under which each row gains half its leverage in events.
        """
        return y + leverage / 2 / weights, weights

    def moments(self, eta: Floats) -> tuple[Floats, Floats]:
        """Under a likelihood: the outcome's mean, and its variance over the dispersion."""
        return eta, np.ones_like(eta)

    def shape_terms(self, eta: Floats, y: Floats) -> Floats:
        """With `has_shape`: each row's first and second derivative in that parameter."""
        raise NotImplementedError

    def reshaped(self, totals: Floats) -> tuple["Loss", float]:
        """The loss after a step by the summed `shape_terms`, and its length in standard errors."""
        raise NotImplementedError

    def for_local_start(self, spread: float, *, keep_width: bool) -> "Loss":
        """The loss for one site's own fit, whose outcome has this robust spread."""
        return self

    def widened(self, factor: float) -> "Loss":
        """The loss with more smoothing, for fewer rows."""
        return self

    def implied_scale(self, mean_curvature: float) -> float | None:
        """The residual scale at which normal residuals would give the paper's Ĥ this value."""
        return None

    def to_json(self) -> Json:
        return {"name": self.name, **vars(self)}


@dataclasses.dataclass(frozen=True)
class LinkedLoss(Loss):
    """The negative log-likelihood of a generalised linear model with its canonical link."""

    has_link = True
    least_paper_weight: ClassVar[float] = 0.005
    """The paper divides each row's gradient by its curvature, which explodes near zero."""

    @abstractmethod
    def mean(self, eta: Floats) -> Floats:
        """The expected outcome."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """The inverse of `mean`."""

    def moments(self, eta: Floats) -> tuple[Floats, Floats]:
        return self.mean(eta), self.exact_curvature(eta, 0 * eta)

    def psi(self, eta: Floats, y: Floats) -> Floats:
        return self.mean(eta) - y

    def paper_terms(self, eta: Floats, y: Floats) -> tuple[Floats, Floats]:
        curvature = self.exact_curvature(eta, y)
        weight = np.maximum(curvature, self.least_paper_weight)
        return self.psi(eta, y) / weight, curvature / weight

    def shift_bounds(self, eta: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
        level = self.link(float(np.average(y.ravel(), weights=weights)))
        return level - eta.max(axis=0), level - eta.min(axis=0)
