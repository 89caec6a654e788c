"""A quadratic model of the loss, and its minimum over some of the terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dissd.selection import tuning
from dissd.selection.pruning import threshold
from dissd.support.types import Flags, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class Quadratic:
    """Totals over the rows, with w the weights of the Hessian."""

    working_set: Ints
    weight: float
    """Σw. It exceeds the summed curvature while majorising weights are in use."""
    effective_rows: float
    """(Σw)² / Σw²."""
    gradient: Floats
    columns: Floats
    """Σw x_k x_j, with a row for each term k of the working set."""
    diagonal: Floats
    overstatement: Floats | float = 1.0
    """By how much the quadratic model overstates each term's evidence."""

    @cached_property
    def inflation(self) -> Floats:
        """What multiplies the dispersion when a term is judged."""
        return np.ones(len(self.gradient)) * self.overstatement

    @cached_property
    def block(self) -> Floats:
        """The Hessian of the working set."""
        block = self.columns[:, self.working_set]
        return np.asarray((block + block.T) / 2)

    @property
    def least_correlation(self) -> float:
        """The least correlation that is beyond chance, and large enough to bias an interval."""
        chance = (threshold(len(self.gradient)) + tuning.CHANCE_MARGIN) / np.sqrt(
            self.effective_rows
        )
        return max(tuning.WEAK_CORRELATION, float(chance))

    def correlated_with(self, positions: Ints) -> Flags:
        """For some terms of the working set, the other terms that they correlate with."""
        terms, spread = self.working_set[positions], np.sqrt(np.maximum(self.diagonal, 1e-300))
        correlated = np.abs(self.columns[positions]) >= self.least_correlation * np.outer(
            spread[terms], spread
        )
        correlated[np.arange(len(terms)), terms] = False
        return np.asarray(correlated)


@dataclass(frozen=True)
class Submodel:
    """The quadratic model's minimum over some terms of the working set."""

    sums: Quadratic
    positions: Ints
    """Where its terms lie in the working set."""
    target: Floats
    """For all terms, minus the model's gradient where every coefficient is zero."""
    dispersion: float
    """The factor that turns the inverse Hessian into variances."""

    @cached_property
    def dispersions(self) -> Floats:
        """Each term's dispersion when it is judged."""
        return self.dispersion * self.sums.inflation

    @cached_property
    def terms(self) -> Ints:
        return self.sums.working_set[self.positions]

    @cached_property
    def columns(self) -> Floats:
        return self.sums.columns[self.positions]

    @cached_property
    def hessian(self) -> Floats:
        return self.sums.block[np.ix_(self.positions, self.positions)]

    @cached_property
    def inverse(self) -> Floats:
        return np.asarray(np.linalg.inv(self.hessian))

    @cached_property
    def beta(self) -> Floats:
        return self.inverse @ self.target[self.terms]

    @cached_property
    def loadings(self) -> Floats:
        """In column k, the regression of term k on the submodel's terms."""
        return self.inverse @ self.columns

    @cached_property
    def unexplained(self) -> Floats:
        """What that regression leaves of each term's weighted sum of squares."""
        left = self.sums.diagonal - np.einsum("ij,ij->j", self.loadings, self.columns)
        return np.asarray(np.maximum(left, 1e-9 * self.sums.weight))

    @cached_property
    def neg_gradient(self) -> Floats:
        """Minus the gradient at the minimum."""
        return self.target - self.beta @ self.columns

    @cached_property
    def z(self) -> Floats:
        """Each term's size in standard errors; for an outsider, if it alone were added."""
        z = self.neg_gradient / np.sqrt(self.unexplained)
        z[self.terms] = self.beta / np.sqrt(np.abs(np.diag(self.inverse)))
        return np.asarray(np.abs(z) / np.sqrt(self.dispersions))

    @cached_property
    def partial_correlations(self) -> Floats:
        """The size of each own term's correlation with each outsider, given the other own terms."""
        shared = self.loadings**2 / np.abs(np.diag(self.inverse))[:, None]
        shared[:, self.terms] = 0.0
        return np.asarray(np.sqrt(shared / (shared + self.unexplained)))
