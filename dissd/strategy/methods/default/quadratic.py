"""The quadratic model of the loss that one round's sums give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dissd.strategy.inference import rubin
from dissd.strategy.methods.default.sums import Sums
from dissd.support.types import Floats, Ints


@dataclass(frozen=True)
class Submodel:
    """The quadratic model's minimum over some terms of the working set."""

    sums: Sums
    positions: Ints
    """Where its terms lie in the working set."""
    target: Floats
    """For all terms, minus the model's gradient where every coefficient is zero."""
    dispersion: float
    """The factor that turns the inverse Hessian into variances."""

    @cached_property
    def dispersions(self) -> Floats:
        """The same for each term, when it is judged."""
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


def allowing_for_gaps(model: Submodel, imputed: Ints) -> Sums:
    """The sums, with each score's variance between the imputations, given the model."""
    sums = model.sums
    assert sums.totals.gradients is not None
    reached = np.concatenate([sums.working_set, np.setdiff1d(imputed, sums.working_set)])
    deviations = rubin.deviations(sums.totals.gradients)
    own = deviations[:, model.positions]
    scores = (deviations - own @ model.loadings[:, reached]) / np.sqrt(model.unexplained[reached])
    scores[:, model.positions] = own @ model.inverse / np.sqrt(np.abs(np.diag(model.inverse)))
    between = np.zeros(len(sums.gradient))
    between[reached] = (scores**2).sum(axis=0) / model.dispersion
    return replace(sums, between=between)
