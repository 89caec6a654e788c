"""What the default method carries from round to round, and the rules that move it."""

import math
from dataclasses import dataclass, field

import numpy as np

from dissd.families import Loss
from dissd.numerics.bfgs import bfgs_update
from dissd.numerics.newton import is_flattening
from dissd.strategy.methods import bandwidths
from dissd.strategy.methods.default import guards, selection, tuning
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.problem import Problem
from dissd.support.errors import RefusalError
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True)
class NewtonStep:
    beta: Floats
    model: Submodel
    """The terms that pass the threshold."""
    working_model: Submodel
    """All independent terms of the working set."""
    moved: float
    """Its length in standard errors."""


@dataclass
class Iterate:
    beta: Floats
    previous: Floats
    working_set: Ints
    support: Ints
    flips: Ints
    """How often each term has entered or left the model. A term that keeps doing so stays."""
    use_majoriser: bool
    """Whether to use majorising weights, as Newton's step diverges from a distant start."""
    scale: float | None
    """The residual scale, if the loss follows it."""
    loss: Loss
    allowance: float = np.inf
    """How far the loss may rise: dropping a term raises it on purpose."""
    dropped: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    last: Sums | None = None
    """The sums of the last step, if they were taken under the same loss."""
    secants: list[tuple[Floats, Floats]] = field(default_factory=list)
    """Steps, each with its change in the gradient."""

    @classmethod
    def start(cls, problem: Problem) -> "Iterate":
        beta = problem.intercept_alone()
        working_set = np.flatnonzero(problem.forced & problem.usable)
        if len(working_set) > problem.working_limit:
            raise RefusalError(
                f"the model keeps {len(working_set)} terms, but the sites' policies allow a "
                f"working set of {problem.working_limit}; use --select sparse, or keep fewer terms"
            )
        use_majoriser = problem.options.is_robust
        scale = 1.0 if use_majoriser and not problem.options.delta else None
        loss = bandwidths.loss_at(problem, 1.0, len(working_set), far=use_majoriser)
        return cls(
            beta,
            beta,
            working_set,
            working_set,
            np.zeros(problem.term_count, np.int64),
            use_majoriser,
            scale,
            loss,
        )

    def newton_step(self, problem: Problem, sums: Sums) -> NewtonStep:
        """Minimise the quadratic model over the terms that pass the threshold."""
        working_set, block = sums.working_set, sums.block
        dispersion = _dispersion(problem, sums, len(self.support))
        target = self.beta[working_set] @ sums.columns - sums.gradient
        live = guards.solvable(problem, sums)
        stays = (problem.forced | (self.flips >= tuning.MOST_FLIPS))[working_set[live]]
        levels = np.where(stays, 0.0, selection.threshold(problem.term_count))
        kept = live[
            selection.prune(
                block[np.ix_(live, live)], target[working_set[live]], dispersion, levels
            )
        ]
        support, hessian = working_set[kept], block[np.ix_(kept, kept)]

        beta = np.zeros(problem.term_count)
        beta[support] = self.beta[support]
        gradient = sums.gradient[support] + block[kept] @ (beta - self.beta)[working_set]
        if self.last is not None and problem.options.is_robust and not self.use_majoriser:
            self.secants.append((self.beta - self.previous, sums.gradient - self.last.gradient))
        if not np.array_equal(np.sort(support), np.sort(self.support)):
            self.secants.clear()
        secants = [(step[support], change[support]) for step, change in self.secants]
        beta[support] -= np.linalg.solve(bfgs_update(hessian, secants), gradient)
        move = (beta - self.beta)[working_set]
        moved = float(np.sqrt(abs(move @ block @ move) / dispersion))
        model, working_model = (
            Submodel(sums, positions, target, dispersion) for positions in (kept, live)
        )
        return NewtonStep(beta, model, working_model, moved)

    def step_back(self, sums: Sums) -> None:
        """Shorten a step that raised the loss, to the lowest point of a parabola through it."""
        step = self.beta - self.previous
        end_slope = float(sums.gradient @ step)
        curvature = end_slope - sums.rise
        share = 1 - end_slope / (2 * curvature) if curvature > 0 else 0.5
        self.beta = self.previous + float(np.clip(share, *tuning.STEP_BACK)) * step
        # Wald's statistic collapses for a very strong term, so the loss overrules it.
        self.flips[self.dropped] += tuning.MOST_FLIPS // 2
        self.support = np.union1d(self.support, self.dropped)

    def advance(self, problem: Problem, sums: Sums, step: NewtonStep, admitted: Ints) -> bool:
        """Take the step. True if the next round would change little but the coefficients."""
        has_changed = self._change_model(problem, sums, step)
        self.previous, self.beta = self.beta, step.beta
        self.working_set, self.last = np.concatenate([sums.working_set, admitted]), sums
        was_far = self.use_majoriser
        has_rescaled = self._follow_scale(problem, sums, step)
        # Under a link, a small step that adds or drops a term may hide a large change in the loss.
        return not (was_far or has_rescaled or (self.loss.has_link and has_changed))

    def is_flattening(self, sums: Sums) -> bool:
        """Whether the Hessian fell along the last step, as it does under separation."""
        if not self.loss.has_link or self.last is None:
            return False
        working_set = self.last.working_set
        shared = sums.block[: len(working_set), : len(working_set)]
        return is_flattening(self.last.block, shared, (self.beta - self.previous)[working_set])

    def is_quadratic(self, model: Submodel) -> bool:
        """Whether a long last step can be trusted: under a link, no term may be running away."""
        if not self.loss.has_link:
            return True
        if self.last is None or self.flips.max() > tuning.MOST_FLIPS // 2:
            return False
        if model.positions.max(initial=0) >= len(self.last.working_set):
            return False
        before = np.linalg.pinv(self.last.block[np.ix_(model.positions, model.positions)])
        return bool((np.diag(model.inverse) < tuning.RUNAWAY_VARIANCE * np.diag(before)).all())

    def progress(self, problem: Problem, sums: Sums, moved: float | None) -> Json:
        """One entry of the result's history."""
        return {
            "loss": sums.loss / problem.rows,
            "moved": moved,
            "selected": len(self.support),
            "working": len(sums.working_set),
            "scale": self.scale and self.scale * problem.outcome_spread,
        }

    def _change_model(self, problem: Problem, sums: Sums, step: NewtonStep) -> bool:
        """Adopt the step's terms, and allow for the loss of those dropped. True if they are new."""
        support, level = step.model.terms, selection.threshold(problem.term_count)
        self.dropped = np.setdiff1d(self.support, support)
        changed = np.setxor1d(self.support, support)
        self.flips[changed] += 1
        self.support = support
        cost = step.model.dispersion * (level**2 * len(self.dropped) + 1e-6)
        self.allowance = cost + 1e-14 * sums.loss
        return len(changed) > 0

    def _follow_scale(self, problem: Problem, sums: Sums, step: NewtonStep) -> bool:
        """Fit a robust loss and its weights to the residual scale. True if the scale changed."""
        was_far, drift, terms = self.use_majoriser, 0.0, len(self.support)
        if self.scale is not None and sums.ladder is not None:
            scale = bandwidths.measured_scale(problem, sums.ladder, self.scale, terms)
            drift = abs(math.log(scale / self.scale))
        has_rescaled = drift > tuning.RESCALING_DRIFT[problem.select]
        is_still_far = was_far and step.moved > tuning.FAR_STEP
        self.use_majoriser = problem.options.is_robust and (
            drift > tuning.FAR_DRIFT or is_still_far
        )
        if has_rescaled:
            self.scale = scale
        if has_rescaled and was_far:
            self.allowance = np.inf  # The step was safe for the old loss; the new one cannot judge.
        if has_rescaled or self.use_majoriser != was_far:
            self.loss = bandwidths.loss_at(
                problem, self.scale or 1.0, terms, far=self.use_majoriser
            )
            self.last = None
            self.secants.clear()
        return has_rescaled


def _dispersion(problem: Problem, sums: Sums, terms: int) -> float:
    """The factor that turns the inverse Hessian into variances."""
    overfit = problem.rows / problem.residual_df(terms)
    estimated = overfit * sums.psi_squares / sums.curvature * sums.weight / sums.curvature
    return problem.family.dispersion(estimated)
