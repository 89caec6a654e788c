"""The quadratic model of the loss that one round's sums give."""

from dataclasses import dataclass, replace

import numpy as np

from dissd.selection import quadratic
from dissd.strategy.inference import rubin
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.sums import Sums
from dissd.support.types import Flags, Ints


@dataclass(frozen=True)
class Submodel(quadratic.Submodel):
    """With all the sums of its round."""

    sums: Sums

    @property
    def is_collinear(self) -> Flags:
        """For each of its terms, whether the others all but make it up."""
        return np.diag(self.inverse) * np.diag(self.hessian) > tuning.COLLINEAR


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
