"""What the default method carries from round to round, and the rules that move it."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dissd.families import Loss
from dissd.numerics.bfgs import bfgs_update
from dissd.numerics.newton import is_flattening
from dissd.selection.pruning import pruning, threshold
from dissd.strategy.imputation.chains import Chains
from dissd.strategy.methods import bandwidths
from dissd.strategy.methods.default import firth, guards, tuning
from dissd.strategy.methods.default.quadratic import Submodel, allowing_for_gaps
from dissd.strategy.methods.default.random_intercepts import Spread
from dissd.strategy.methods.default.rare_steps import RareSteps
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.model import Firth, Model, RandomIntercepts
from dissd.strategy.prior import Prior
from dissd.strategy.problem import Problem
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
    spread: Spread | None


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
    spread: Spread | None
    """The spread of any random intercepts."""
    chains: Chains | None = None
    """The chains of any imputations."""
    rare: RareSteps | None = None
    penalty: Firth | None = None
    """Firth's penalty, as it was at the last step."""
    prior: Prior = field(default_factory=Prior)
    """On the terms that have been seen to separate the outcome."""
    allowance: float = np.inf
    """How far the loss may rise: dropping a term raises it on purpose."""
    dropped: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    last: Sums | None = None
    """The sums of the last step, if they were taken under the same loss."""
    secants: list[tuple[Floats, Floats]] = field(default_factory=list)
    """Steps, each with its change in the gradient."""

    @classmethod
    def start(cls, problem: Problem, chains: Chains | None) -> "Iterate":
        beta = problem.intercept_alone()
        working_set = np.flatnonzero(problem.forced & problem.usable)
        use_majoriser = problem.options.is_robust
        scale = 1.0 if use_majoriser and not problem.options.delta else None
        loss = bandwidths.loss_at(problem, 1.0, len(working_set), far=use_majoriser)
        return cls(
            beta=beta,
            previous=beta,
            working_set=working_set,
            support=working_set,
            flips=np.zeros(problem.term_count, np.int64),
            use_majoriser=use_majoriser,
            scale=scale,
            loss=loss,
            chains=chains,
            spread=Spread() if problem.options.random_intercepts else None,
        )

    @property
    def model(self) -> Model:
        random = RandomIntercepts(self.spread.sd, self.spread.dispersion) if self.spread else None
        return Model(
            self.loss, self.penalty, random, self.chains.equations if self.chains else None
        )

    @property
    def is_imputing(self) -> bool:
        """Whether the rows themselves still change from round to round."""
        return self.chains is not None and not self.chains.is_frozen

    @property
    def is_newton(self) -> bool:
        """Whether the steps are Newton's for one smooth loss, with its exact Hessian."""
        has_more = self.penalty or self.spread or self.chains or len(self.prior.terms)
        return self.loss.has_link and not (has_more or self.loss.has_shape)

    def sweep(self, sums: Sums) -> None:
        """Redraw the imputations, and forget what held for the old ones alone."""
        assert self.chains is not None
        self.chains.sweep(sums.totals, self.beta, self.scale)
        self.last = None
        self.secants.clear()
        self.flips[np.setdiff1d(np.arange(len(self.flips)), self.prior.terms)] = 0

    def runaway_codes(self, step: NewtonStep) -> Ints:
        """Two-valued terms that are running to infinity, which they show early."""
        if self.rare is None or self.penalty:
            return self.support[:0]
        steps = np.array([self.beta - self.previous, step.beta - self.beta])
        is_running = self.rare.runaway(step.model, steps) & (steps[1] * self.beta > 0)
        return np.setdiff1d(np.flatnonzero(is_running), self.prior.terms)

    def penalise(self, runaway: Ints) -> None:
        """Give separating terms the prior, and take back the steps in which they ran away."""
        step = self.beta - self.previous
        steps = self.beta[runaway] @ step[runaway] / (step[runaway] @ step[runaway])
        self.previous, self.beta = self.beta, self.beta - steps * step
        self.give_prior(runaway)
        self.allowance = 0.0  # Like any step, this one must lower the penalised loss.

    def give_prior(self, terms: Ints) -> None:
        terms = np.union1d(self.prior.terms, terms)
        values = self.rare.shapes.gap[terms] if self.rare else np.full(len(terms), 2.0)
        self.prior, self.flips[terms] = Prior(terms, values), tuning.MOST_FLIPS
        self.allowance, self.last = np.inf, None  # The loss is a new one.

    def newton_step(self, problem: Problem, sums: Sums) -> NewtonStep:
        """Minimise the quadratic model over the terms that pass the threshold."""
        working_set, block, spread = sums.working_set, sums.block, self.spread
        live = guards.solvable(problem, sums)
        if spread is not None:
            spread, sums = spread.step(
                problem, sums, live[np.isin(working_set[live], self.support)]
            )
        dispersion = dispersion_of(problem, sums, len(self.support))
        target = self.beta[working_set] @ sums.columns - sums.gradient
        if self.rare is not None and problem.select == "sparse" and self.rare.growth.any():
            working_model = Submodel(sums, live, target, dispersion)
            sums = replace(sums, overstatement=self.rare.overstatement(self.beta, working_model))
        if self.chains is not None:
            model = Submodel(
                sums, live[np.isin(working_set[live], self.support)], target, dispersion
            )
            sums = allowing_for_gaps(model, self.chains.imputed_terms)
        stays = (problem.forced | (self.flips >= tuning.MOST_FLIPS))[working_set[live]]
        levels = np.where(stays, 0.0, threshold(problem.term_count))
        kept = live[
            pruning(problem.hierarchy, working_set[live])(
                block[np.ix_(live, live)],
                target[working_set[live]],
                dispersion * sums.inflation[working_set[live]],
                levels,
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
        newton = np.asarray(-np.linalg.solve(bfgs_update(hessian, secants), gradient), np.float64)
        if self.penalty and self.last is not None:
            newton *= firth.damping(newton, (self.beta - self.previous)[support], hessian)
        beta[support] += newton if self.rare is None else self.rare.damped(newton, support, hessian)
        move = (beta - self.beta)[working_set]
        moved = float(np.sqrt(abs(move @ block @ move) / dispersion))
        if sums.totals.shape is not None:
            moved = max(moved, self.loss.reshaped(sums.totals.shape)[1])
        model, working_model = (
            Submodel(sums, positions, target, dispersion) for positions in (kept, live)
        )
        return NewtonStep(
            beta, model, working_model, max(moved, spread.moved if spread else 0.0), spread
        )

    def step_back(self, sums: Sums) -> None:
        """Shorten a step that raised the loss, to the lowest point of a parabola through it."""
        step = self.beta - self.previous
        end_slope = float(sums.gradient @ step)
        curvature = end_slope - sums.rise
        share = 1 - end_slope / (2 * curvature) if curvature > 0 else 0.5
        share = float(np.clip(share, *tuning.STEP_BACK))
        self.beta = self.previous + share * step
        self.spread = self.spread and self.spread.shortened(share)
        # Wald's statistic collapses for a very strong term, so the loss overrules it.
        self.flips[self.dropped] += tuning.MOST_FLIPS // 2
        self.support = np.union1d(self.support, self.dropped)

    def advance(self, problem: Problem, sums: Sums, step: NewtonStep, admitted: Ints) -> bool:
        """Take the step. True if the next round would change little but the coefficients."""
        has_changed = self._change_model(problem, sums, step)
        lacked_penalty = problem.options.firth and not self.penalty
        if problem.options.firth:
            self.penalty = firth.penalty_at(step.model, self.beta)
        self.previous, self.beta, self.spread = self.beta, step.beta, step.spread
        if sums.totals.shape is not None:
            self.loss = self.loss.reshaped(sums.totals.shape)[0]
        if self.penalty or self.spread or self.loss.has_shape:
            self.allowance += tuning.CHANGING_LOSS * step.model.dispersion
        self.working_set, self.last = np.concatenate([sums.working_set, admitted]), sums
        if lacked_penalty:
            self.last = None
        was_far = self.use_majoriser
        has_rescaled = self._follow_scale(problem, sums, step)
        # Under a link, a small step that adds or drops a term may hide a large change in the loss.
        return not (
            was_far or has_rescaled or lacked_penalty or (self.loss.has_link and has_changed)
        )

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
        if self.last is None or self.penalty or self.flips.max() > tuning.MOST_FLIPS // 2:
            return False
        if model.positions.max(initial=0) >= len(self.last.working_set):
            return False
        before = np.linalg.pinv(self.last.block[np.ix_(model.positions, model.positions)])
        return bool((np.diag(model.inverse) < tuning.RUNAWAY_VARIANCE * np.diag(before)).all())

    def progress(self, problem: Problem, sums: Sums, moved: float | None) -> Json:
        """One entry of the result's history."""
        return {
            "loss": sums.loss / problem.rows,
            "moved": moved if moved is not None and math.isfinite(moved) else None,
            "selected": len(self.support),
            "working": len(sums.working_set),
            "scale": self.scale and self.scale * problem.outcome_spread,
        }

    def _change_model(self, problem: Problem, sums: Sums, step: NewtonStep) -> bool:
        """Adopt the step's terms, and allow for the loss of those dropped. True if they are new."""
        support, level = step.model.terms, threshold(problem.term_count)
        self.dropped = np.setdiff1d(self.support, support)
        changed = np.setxor1d(self.support, support)
        self.flips[changed] += 1
        self.support = support
        cost = step.model.dispersion * (level**2 * sums.inflation[self.dropped].sum() + 1e-6)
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


def dispersion_of(problem: Problem, sums: Sums, terms: int) -> float:
    """The factor that turns the inverse Hessian into variances."""
    overfit = problem.rows / problem.residual_df(terms)
    estimated = overfit * sums.psi_squares / sums.curvature * sums.weight / sums.curvature
    return problem.family.dispersion(estimated)
