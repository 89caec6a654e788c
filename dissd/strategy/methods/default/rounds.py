"""The rounds of the default method: a Newton step on the working set, then thresholding."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.numerics.bfgs import bfgs_update
from dissd.numerics.newton import is_flattening
from dissd.protocol.messages import Procedure
from dissd.strategy.methods import bandwidths
from dissd.strategy.methods.default import coverage_warnings, guards, selection
from dissd.strategy.methods.default.conclusion import conclude
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums, ask_sums
from dissd.strategy.methods.default.working_set import admit
from dissd.strategy.prepare.pool import estimate_precision
from dissd.strategy.problem import Fit, Problem
from dissd.support.errors import RefusalError
from dissd.support.types import Floats, Ints

# Steps are measured in standard errors.
_FAR = 5.0
_CLOSE_ENOUGH_WHEN_SPARSE = 0.1
_SEPARATED = 0.01
_MOST_FLIPS = 4
_RUNAWAY_VARIANCE = 1.7
"""Under separation, each step multiplies a term's variance by e."""
_LEAST_CURVATURE = 0.5
"""Of a term's expected curvature. By chance, no row of a rare column may lie near a robust fit."""


@dataclass
class _State:
    beta: Floats
    previous: Floats
    work: Ints
    support: Ints
    flips: Ints
    """How often each term has entered or left the model. A term that keeps doing so stays."""
    far: bool
    """Whether to use majorising weights, as Newton's step diverges from a distant start."""
    scale: float | None
    loss: Loss
    allowance: float = np.inf
    """How far the loss may rise: dropping a term raises it on purpose."""
    dropped: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    squares: Floats | float = 0.0
    """Each term's mean square, from the first round, whose weights are nearly even."""
    last: Sums | None = None
    pairs: list[tuple[Floats, Floats]] = field(default_factory=list)


@dataclass(frozen=True)
class _Step:
    beta: Floats
    model: Submodel
    """The terms that pass the threshold."""
    whole: Submodel
    """All independent terms of the working set."""
    moved: float


def fit_default(problem: Problem) -> Procedure[Fit]:
    state = _start(problem)
    omega = csr_array((problem.width, problem.width))
    for number in range(problem.options.max_rounds):
        sums = yield from ask_sums(
            problem,
            state.loss,
            state.work,
            state.beta,
            state.previous,
            far=state.far,
            scale=state.scale,
            known=state.last if state.loss.is_quadratic else None,
        )
        if number == 0:
            guards.rule_out_terms(problem, sums)
            if problem.select == "sparse":
                omega = yield from estimate_precision(problem)
            state.squares = sums.diagonal / sums.weight
        if problem.select == "sparse" and problem.options.is_robust and not state.far:
            sums = sums.with_least_diagonal(_LEAST_CURVATURE * sums.weight * state.squares)
        if sums.rise > state.allowance:
            _record(problem, state, sums, None)
            _step_back(state, sums)
            continue
        guards.check_residuals(problem, sums)
        step = _newton_step(problem, state, sums)
        _record(problem, state, sums, step.moved)
        flattening, trusted = _is_flattening(state, sums), _is_quadratic(state, step.model)
        if flattening and step.moved < _SEPARATED:
            guards.report_separation(problem, state.beta - state.previous)
            return Fit("separated", state.loss, state.beta, state.support)
        admission = admit(problem, step.model, step.whole, omega)
        loss = state.loss
        steady = _advance(problem, state, sums, step, admission.terms)
        if (
            steady
            and not (admission.urgent or flattening)
            and step.moved < _tolerance(problem, trusted)
        ):
            if admission.held_back:
                coverage_warnings.warn_of_full_working_set(problem, len(sums.work))
            return conclude(problem, loss, step.beta, step.model, step.whole, omega)
    guards.check_scale_is_not_collapsing(problem)
    problem.warnings.append(
        f"The fit had not converged after {problem.options.max_rounds} rounds. Raise --max-rounds, "
        "or look for extreme values and nearly collinear terms."
    )
    return Fit("max_rounds", state.loss, state.beta, state.support)


def _start(problem: Problem) -> _State:
    beta = problem.intercept_alone()
    work = np.flatnonzero(problem.forced & problem.usable)
    if len(work) > problem.working_limit:
        raise RefusalError(
            f"the model keeps {len(work)} terms, but the sites' policies allow a working set of "
            f"{problem.working_limit}; use --select sparse, or keep fewer terms"
        )
    far = problem.options.is_robust
    scale = 1.0 if far and not problem.options.delta else None
    loss = bandwidths.loss_at(problem, 1.0, len(work), far=far)
    return _State(beta, beta, work, work, np.zeros(problem.width, np.int64), far, scale, loss)


def _step_back(state: _State, sums: Sums) -> None:
    """Shorten a step that raised the loss, to the lowest point of a parabola through it."""
    step = state.beta - state.previous
    end_slope = float(sums.gradient @ step)
    bend = end_slope - sums.rise
    share = 1 - end_slope / (2 * bend) if bend > 0 else 0.5
    state.beta = state.previous + float(np.clip(share, 0.1, 0.5)) * step
    # Wald's statistic collapses for a very strong term, so the loss overrules it.
    state.flips[state.dropped] += _MOST_FLIPS // 2
    state.support = np.union1d(state.support, state.dropped)


def _newton_step(problem: Problem, state: _State, sums: Sums) -> _Step:
    work, block = sums.work, sums.block
    noise = _noise(problem, sums, len(state.support))
    target = state.beta[work] @ sums.columns - sums.gradient
    live = guards.solvable(problem, sums)
    stays = (problem.forced | (state.flips >= _MOST_FLIPS))[work[live]]
    levels = np.where(stays, 0.0, selection.threshold(problem.width))
    kept = live[selection.prune(block[np.ix_(live, live)], target[work[live]], noise, levels)]
    support, hessian = work[kept], block[np.ix_(kept, kept)]

    beta = np.zeros(problem.width)
    beta[support] = state.beta[support]
    slope = sums.gradient[support] + block[kept] @ (beta - state.beta)[work]
    if state.last is not None and problem.options.is_robust and not state.far:
        state.pairs.append((state.beta - state.previous, sums.gradient - state.last.gradient))
    if not np.array_equal(np.sort(support), np.sort(state.support)):
        state.pairs.clear()
    pairs = [(step[support], change[support]) for step, change in state.pairs]
    beta[support] -= np.linalg.solve(bfgs_update(hessian, pairs), slope)
    move = (beta - state.beta)[work]
    moved = float(np.sqrt(abs(move @ block @ move) / noise))
    model, whole = (Submodel(sums, positions, target, noise) for positions in (kept, live))
    return _Step(beta, model, whole, moved)


def _noise(problem: Problem, sums: Sums, terms: int) -> float:
    """The factor that turns the inverse Hessian into variances."""
    overfit = problem.rows / problem.residual_df(terms)
    noise = overfit * sums.slope_squares / sums.curvature * sums.weight / sums.curvature
    return problem.family.dispersion(noise)


def _is_flattening(state: _State, sums: Sums) -> bool:
    if not state.loss.has_link or state.last is None:
        return False
    work = state.last.work
    shared = sums.block[: len(work), : len(work)]
    return is_flattening(state.last.block, shared, (state.beta - state.previous)[work])


def _is_quadratic(state: _State, model: Submodel) -> bool:
    """Whether a long last step can be trusted: under a link, no term may be running away."""
    if not state.loss.has_link:
        return True
    if state.last is None or state.flips.max() > _MOST_FLIPS // 2:
        return False
    if model.positions.max(initial=0) >= len(state.last.work):
        return False
    before = np.linalg.pinv(state.last.block[np.ix_(model.positions, model.positions)])
    return bool((np.diag(model.inverse) < _RUNAWAY_VARIANCE * np.diag(before)).all())


def _advance(problem: Problem, state: _State, sums: Sums, step: _Step, fresh: Ints) -> bool:
    """Take the step. True if the next round would change little but the coefficients."""
    support = step.model.terms
    state.dropped = np.setdiff1d(state.support, support)
    changed = np.setxor1d(state.support, support)
    state.flips[changed] += 1
    level = selection.threshold(problem.width)
    state.allowance = step.model.noise * (level**2 * len(state.dropped) + 1e-6) + 1e-14 * sums.loss
    state.previous, state.beta, state.support = state.beta, step.beta, support
    state.work, state.last = np.concatenate([sums.work, fresh]), sums

    was_far, drift = state.far, 0.0
    if state.scale is not None and sums.ladder is not None:
        scale = bandwidths.measured_scale(problem, sums.ladder, state.scale, len(support))
        drift = abs(math.log(scale / state.scale))
    rescaled = drift > (0.1 if problem.select == "sparse" else 0.01)
    state.far = problem.options.is_robust and (drift > 0.4 or (was_far and step.moved > _FAR))
    if rescaled:
        state.scale = scale
    if rescaled and was_far:
        state.allowance = np.inf  # The step was safe for the old loss; the new one cannot judge it.
    if rescaled or state.far != was_far:
        state.loss = bandwidths.loss_at(problem, state.scale or 1.0, len(support), far=state.far)
        state.last = None
        state.pairs.clear()
    # Under a link, a small step that adds or drops a term may hide a large change in the loss.
    return not (was_far or rescaled or (state.loss.has_link and len(changed) > 0))


def _tolerance(problem: Problem, trusted: bool) -> float:
    if problem.select == "sparse":
        if not trusted:
            return _CLOSE_ENOUGH_WHEN_SPARSE
        # The step is taken, and the error that it leaves shrinks as its square over √rows.
        if problem.family.loss_type.is_quadratic:
            return 0.15 * math.sqrt(problem.rows)
        return min(3.0, 0.3 * float(problem.rows**0.25))
    return problem.family.tolerance


def _record(problem: Problem, state: _State, sums: Sums, moved: float | None) -> None:
    problem.history.append(
        {
            "loss": sums.loss / problem.rows,
            "moved": moved,
            "selected": len(state.support),
            "working": len(sums.work),
            "scale": state.scale and state.scale * problem.outcome_spread,
        }
    )
