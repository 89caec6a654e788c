"""The joint terms as one model, for sums and tests of columns that overlap as a spline's do.

A sparse fit debiases each term by itself, and a rare term is then moved to its likelihood's
centre. Such columns nearly cancel in a sum, which magnifies both steps' small errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from dissd.strategy.fitted import Fit, Inference
from dissd.strategy.inference import rubin
from dissd.strategy.inference.intervals import with_prior
from dissd.strategy.problem import Problem
from dissd.support.types import Floats


@dataclass(frozen=True)
class Together:
    problem: Problem
    sandwich: Inference
    inverse_hessian: Floats
    """The covariance that the model itself implies, under a link."""

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "Together":
        inference, directions = fit.inference, fit.directions
        assert inference is not None
        assert directions is not None
        wald, joint = inference.wald or inference, inference.joint
        totals = (
            with_prior(wald.totals, fit, directions, joint) if len(fit.prior.terms) else wald.totals
        )
        cross, information = totals.cross, np.diag(totals.cross)
        if problem.hierarchy:
            ignored = problem.hierarchy.left_out(fit.support)[joint]
            cross = cross * (ignored[:, None] | ~ignored)
        if problem.options.method == "paper" or not _is_invertible(cross):
            return cls(problem, wald, np.zeros_like(wald.covariance))
        bread = np.linalg.inv(cross)
        if problem.select == "sparse":
            change, estimate = bread * information, wald.estimate.copy()
            estimate[joint] = fit.beta[joint] + change @ (estimate - fit.beta)[joint]
            wald = _with_covariance(
                replace(wald, estimate=estimate), change @ wald.covariance @ change.T
            )
        # A direction is all but orthogonal to the other terms, so only its joint part counts.
        parts = directions.omega[joint][:, joint].toarray().T
        in_block = np.isin(directions.block, joint)
        at = np.searchsorted(joint, directions.block[in_block])
        parts[at] += directions.correction[np.ix_(in_block, joint)]
        inverse = parts @ bread.T
        return cls(problem, wald, (inverse + inverse.T) / 2)

    def views(self, *, is_rare: bool) -> list[Inference]:
        """The inferences of which the most cautious counts.

        A sandwich collapses where few events bear on a term, so the model's variance joins it.
        """
        found, options = self.sandwich, self.problem.options
        if not is_rare:
            return [found]
        is_sampled = options.weights or options.cluster or options.se == "cluster"
        if not (is_sampled or options.random_intercepts or options.family.may_be_overdispersed):
            # The model's variance is then right, however few rows the sandwich rests on.
            found = replace(found, df=_df_of_gaps(found))
        totals = found.totals
        dispersion = self.problem.family.dispersion(totals.psi_squares / max(totals.weight, 1e-300))
        return [found, _with_covariance(found, max(dispersion, 1.0) * self.inverse_hessian)]


def _is_invertible(cross: Floats) -> bool:
    sizes = np.abs(np.diag(cross))
    return bool(len(sizes) and sizes.all() and np.linalg.cond(cross / sizes[:, None]) < 1e12)


def _with_covariance(inference: Inference, covariance: Floats) -> Inference:
    se = inference.se.copy()
    se[inference.joint] = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    return replace(inference, se=se, covariance=covariance)


def _df_of_gaps(inference: Inference) -> Floats:
    share, scores = inference.missing_share, inference.totals.scores
    if share is None or scores is None:
        return np.full(len(inference.df), np.inf)
    return rubin.degrees_of_freedom(np.full(len(share), 1e9), share, len(scores))
