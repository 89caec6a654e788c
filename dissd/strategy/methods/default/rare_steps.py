"""Corrections to the quadratic model for rare terms under a link.

Among a term's carriers the curvature grows about exponentially with its coefficient. Newton's step
then overshoots, and a score overstates the evidence: 2 events where 0.08 were expected look like 7
standard errors, and are worth 3.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from dissd.families import Loss
from dissd.numerics.shapes import Shapes
from dissd.strategy.methods.default import tuning
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints


@dataclass(frozen=True)
class RareSteps:
    shapes: Shapes
    growth: Floats
    """By how much a unit of each coefficient raises the log of its carriers' curvature."""

    @classmethod
    def of(cls, problem: Problem, loss: Loss, first: Sums) -> "RareSteps | None":
        if first.totals.powers is None:
            return None
        shapes = Shapes.of(first.totals.powers, problem.origin)
        towards_rare = shapes.is_rare * shapes.gap * np.sign(shapes.skewness)
        return cls(shapes, towards_rare * loss.curvature_growth(problem.null_intercept))

    def overstatement(self, beta: Floats, working_model: Submodel) -> Floats:
        """By how much the quadratic model overstates each term's likelihood ratio, if it does."""
        newton = working_model.neg_gradient / working_model.unexplained
        newton[working_model.terms] = working_model.beta
        start, end = np.clip(beta * self.growth, -30, 30), newton * self.growth
        events = np.maximum(1 + end - start, 0.0)  # As a share of those now expected.
        ratio = 2 * (xlogy(events, events) + events * (start - 1) + np.exp(-start))
        return np.where(end > 0.01, np.maximum(end**2 / np.maximum(ratio, 1e-9), 1.0), 1.0)

    def damped(self, step: Floats, terms: Ints, hessian: Floats) -> Floats:
        """Newton's step for some terms, with the long ones of rare codes cut to their logarithm."""
        moves = np.abs(step * self.growth[terms]) * self.shapes.is_binary[terms]
        if not (is_long := moves > tuning.LONG_RARE_STEP).any():
            return step
        cut, rest = step.copy(), ~is_long
        cut[is_long] *= np.log1p(moves[is_long]) / moves[is_long]
        change = hessian[np.ix_(rest, is_long)] @ (step - cut)[is_long]
        # The others make up for it, unless they are rare too: theirs would then overshoot.
        others = self.growth[terms[rest]] == 0
        block = hessian[np.ix_(rest, rest)][np.ix_(others, others)]
        cut[np.flatnonzero(rest)[others]] += np.linalg.solve(block, change[others])
        # The cut may point uphill where codes overlap. A shorter Newton step never does.
        is_downhill = cut @ hessian @ (step - cut / 2) > 0
        return cut if is_downhill else step * (cut[is_long] / step[is_long]).min()

    def runaway(self, model: Submodel, steps: Floats) -> Flags:
        """The two-valued terms that have no event on one side, given the last two steps.

        Each Newton step then moves them by one, though less than half an event is left to explain.
        """
        gap = self.shapes.gap * self.shapes.is_binary
        information = np.full(len(gap), np.inf)
        information[model.terms] = 1 / np.abs(np.diag(model.inverse))
        moves = steps * gap
        is_steady = (np.abs(np.abs(moves) - 1) < tuning.RUNAWAY_STEP_ERROR).all(axis=0)
        return np.asarray(is_steady & (moves[0] * moves[1] > 0) & (information < gap**2 / 2))
