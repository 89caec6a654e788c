"""The rounds of the default method: a Newton step on the working set, then thresholding."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dissd.numerics.shapes import Shapes
from dissd.protocol.messages import Procedure
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.imputation.chains import POOL_SWEEP, Chains
from dissd.strategy.methods.default import coverage_warnings, density, guards, tuning
from dissd.strategy.methods.default.conclusion import conclude
from dissd.strategy.methods.default.iterate import Iterate, dispersion_of
from dissd.strategy.methods.default.rare_steps import RareSteps
from dissd.strategy.methods.default.sums import Sums, ask_sums
from dissd.strategy.methods.default.working_set import Search, admit
from dissd.strategy.model import Model
from dissd.strategy.prepare.pool import PoolPrecision, estimate_precision
from dissd.strategy.prior import Prior
from dissd.strategy.problem import Problem
from dissd.support.notices import Code
from dissd.support.types import Ints, Json


@dataclass(frozen=True)
class Opening:
    """What the rounds leave for another way of fitting, if a sparse model will not do."""

    problem: Problem
    model: Model
    sums: Sums
    dispersion: float
    shapes: Shapes | None
    pool: PoolPrecision
    history: tuple[Json, ...]
    cause: density.Cause


def run_rounds(
    problem: Problem,
    chains: Chains | None,
    omega: csr_array | None = None,
    *,
    may_leave: bool = False,
) -> Procedure[tuple[Fit, Directions | None] | Opening]:
    """The sparse model and, if it is valid, the directions in which to debias it.

    `omega` is Ω̂, if an earlier fit has estimated it. If the rounds `may_leave` a sparse model, they
    end in an `Opening` once the rows and the loss are settled.
    """
    state, options = Iterate.start(problem, chains), problem.options
    pool = PoolPrecision(csr_array((problem.term_count,) * 2) if omega is None else omega, {}, [])
    history: list[Json] = []

    def unfinished() -> Fit:
        fit = Fit(
            model=state.model, beta=state.beta, support=state.support, reasons=problem.reasons
        )
        return _completed(fit, pool, history)

    def opening(sums: Sums, cause: density.Cause) -> Opening:
        dispersion, shapes = (
            dispersion_of(problem, sums, len(state.support)),
            state.rare and state.rare.shapes,
        )
        return Opening(
            problem,
            state.model,
            sums,
            dispersion,
            shapes or None,
            pool,
            tuple(history),
            cause,
        )

    def separated(sums: Sums, runaway: Ints, *, is_overfitted: bool) -> tuple[Fit, None] | Opening:
        """`auto` has the net to turn to, unless a term or two restate the outcome."""
        if is_overfitted and may_leave and options.select == "auto" and problem.select == "all":
            return opening(sums, density.Cause.OVERFITTED)
        return guards.separated(problem, unfinished(), runaway), None

    pool_round, sums = 1 + POOL_SWEEP * bool(chains), None
    taken_back: Ints | None = None
    for number in range(1, options.max_rounds + 1):
        if sums is not None and state.is_imputing:
            state.sweep(sums)
        sums = yield from ask_sums(
            problem,
            state.model,
            state.working_set,
            state.beta,
            state.previous,
            history=history,
            use_majoriser=state.use_majoriser,
            scale=state.scale,
            known=state.last if state.loss.is_quadratic and not state.spread else None,
            previous_site_sd=state.spread.previous_sd if state.spread else None,
            refit=chains.refit if chains else "no",
        )
        if number == 1:
            problem = guards.rule_out_terms(problem, sums)
            state.rare = RareSteps.of(problem, state.loss, sums)
            first_weight = sums.weight
            squares = sums.diagonal / sums.weight  # The first round's weights are nearly even.
        if number == pool_round and problem.select == "sparse" and omega is None:
            pool = yield from estimate_precision(problem, chains.equations if chains else None)
        if problem.select == "sparse" and options.is_robust and not state.use_majoriser:
            sums = sums.with_least_diagonal(tuning.LEAST_CURVATURE * sums.weight * squares)
        sums = sums.with_prior(state.prior, state.beta, state.previous)
        if sums.rise > state.allowance:
            history.append(state.progress(problem, sums, None))
            if taken_back is not None:  # Not even the prior brings these terms back.
                return separated(sums, taken_back, is_overfitted=True)
            if len(runaway := guards.stuck_terms(problem, state.previous, history)):
                return separated(sums, runaway, is_overfitted=False)
            state.step_back(sums)
            continue
        taken_back = None
        guards.check_residuals(problem, sums)
        step = state.newton_step(problem, sums)
        history.append(state.progress(problem, sums, step.moved))
        is_unsettled = state.use_majoriser or (state.loss.has_shape and number <= tuning.PATIENCE)
        if may_leave and not (state.is_imputing or is_unsettled):
            cause = density.cause_to_leave(
                problem, step, first_weight, is_late=number > tuning.PATIENCE
            )
            if cause is not None:
                return opening(sums, cause)
        flattening, trusted = state.is_flattening(sums), state.is_quadratic(step.model)
        if flattening and step.moved < tuning.SEPARATED_STEP:
            runaway = guards.runaway_terms(problem, state.beta - state.previous)
            is_complete = problem.select == "all" and sums.loss < tuning.COMPLETE_SEPARATION
            if is_complete or state.penalty or np.isin(runaway, state.prior.terms).all():
                is_many = len(runaway) > tuning.ROWS_FOR_ALL_TERMS
                return separated(sums, runaway, is_overfitted=is_many)
            state.penalise(taken_back := runaway)
            continue

        admission = admit(Search(problem, step.model, step.working_model, pool.omega, number))
        loss, codes = state.loss, state.runaway_codes(step)
        is_steady = state.advance(problem, sums, step, admission.terms)
        if len(codes):
            state.give_prior(codes)
            continue
        is_short = step.moved < _tolerance(problem, state, number, trusted=trusted)
        is_short |= _is_all_but_exact(problem, state, history)
        if is_steady and is_short and not (admission.urgent or flattening or state.is_imputing):
            cause = density.cause_to_leave(problem, step, first_weight, is_late=True)
            if may_leave and cause is not None:
                return opening(sums, cause)
            fit, directions = conclude(
                problem, loss, step.beta, step.model, step.working_model, pool.omega
            )
            fit, directions = _with_state(problem, state, fit, directions)
            fit = dataclasses.replace(fit, omega=pool.omega, working_set=sums.working_set)
            if problem.select == "sparse" and density.effects_are_many(problem, step):
                fit = fit.noting(coverage_warnings.many_effects())
            if admission.held_back:
                full = coverage_warnings.full_working_set(problem, len(sums.working_set))
                fit = dataclasses.replace(fit, notices=(full, *fit.notices))
            return _completed(fit, pool, history), directions
    guards.check_scale_is_not_collapsing(problem, history)
    why = (
        f"The fit had not converged after {options.max_rounds} rounds. Raise --max-rounds, or look "
        "for extreme values and nearly collinear terms."
    )
    return unfinished().failing(Code.MAX_ROUNDS, why), None


def _with_state(
    problem: Problem, state: Iterate, fit: Fit, directions: Directions
) -> tuple[Fit, Directions]:
    fit = dataclasses.replace(fit, model=dataclasses.replace(state.model, loss=fit.loss))
    if (kept := np.isin(state.prior.terms, fit.support)).any():
        prior = Prior(state.prior.terms[kept], state.prior.values[kept])
        fit = dataclasses.replace(fit, prior=prior)
        fit = fit.noting(guards.separation_notice(problem, prior.terms))
    shapes = state.rare.shapes if state.rare else None
    variance = state.spread.variance if state.spread else 0.0
    return fit, dataclasses.replace(directions, shapes=shapes, site_sd_variance=variance)


def _completed(fit: Fit, pool: PoolPrecision, history: list[Json]) -> Fit:
    """The fit with what the rounds before it found."""
    return dataclasses.replace(
        fit,
        notices=(*pool.notices, *fit.notices),
        settings=({"pool": pool.facts} if pool.facts else {}) | fit.settings,
        history=tuple(history),
    )


def _is_all_but_exact(problem: Problem, state: Iterate, history: list[Json]) -> bool:
    """Whether a fit of all terms can skip the round that would only confirm its last step.

    Each of Newton's steps is about a constant times the square of the one before.
    """
    before, last = [None, *(entry["moved"] for entry in history)][-2:]
    if not (before and last and problem.select == "all" and state.is_newton):
        return False
    return bool(last**3 / before**2 < tuning.NEGLIGIBLE_STEP)


def _tolerance(problem: Problem, state: Iterate, number: int, *, trusted: bool) -> float:
    """The longest step, in standard errors, after which the rounds may stop."""
    if problem.select == "all":
        patient = tuning.FIRTH_STEPS[number > tuning.FIRTH_PATIENCE]
        tolerance = patient if state.penalty else problem.family.tolerance
        return max(tolerance, tuning.IMPUTED_STEP) if state.chains else tolerance
    if not trusted or state.spread:
        return tuning.SHORT_LAST_STEP
    # The step is taken, and the error that it leaves shrinks as its square over √rows.
    if problem.family.loss_type.is_quadratic:
        return tuning.EXACT_STEP_GROWTH * math.sqrt(problem.rows)
    return min(tuning.LONG_LAST_STEP, tuning.LAST_STEP_GROWTH * float(problem.rows**0.25))
