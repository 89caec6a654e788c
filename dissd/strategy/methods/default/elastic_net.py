"""The elastic net as a fit whose terms can be debiased.

The weightiest terms form a working set with exact Hessian columns, as in a sparse fit. The net's
other terms are an offset at the sites, so that no message grows with their square.
"""

from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.methods.default import coverage_warnings, guards
from dissd.strategy.methods.default.directions import orthogonal_directions
from dissd.strategy.methods.default.iterate import dispersion_of
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.rounds import Opening
from dissd.strategy.methods.default.sums import ask_sums
from dissd.strategy.model import Model, Predicted
from dissd.strategy.net.descent import Goal
from dissd.strategy.net.path import Net, fit_path
from dissd.strategy.prepare.pool import pool_correlations
from dissd.strategy.problem import Problem
from dissd.support.notices import Code
from dissd.support.types import Floats, Ints

_MOST_EXACT = 128
_ROWS_PER_CHOSEN_TERM = 20


def fit_net(opening: Opening) -> Procedure[tuple[Fit, Directions | None]]:
    problem, model = (
        opening.problem,
        Model(opening.model.loss, imputations=opening.model.imputations),
    )
    known = opening.sums.working_set
    goal = Goal(problem, model, pool_correlations(problem, model.imputations), known)
    net = yield from fit_path(goal, opening.dispersion, opening.sums)
    block = _block(problem, net, known)
    beta, rest = net.beta, np.setdiff1d(np.flatnonzero(net.beta), block)
    fit = Fit(
        model=replace(model, offset=Predicted(rest, beta[None, rest]) if len(rest) else None),
        beta=beta,
        support=block[(beta != 0)[block] | problem.forced[block]],
        reasons=problem.reasons,
        notices=tuple(opening.pool.notices),
        settings={"select": "elastic-net"}
        | ({"pool": opening.pool.facts} if opening.pool.facts else {}),
        history=(*opening.history, *net.history),
        working_set=np.union1d(np.union1d(net.descent.terms, known), block),
        net=net,
        omega=opening.pool.omega,
    )
    if not net.is_settled:
        why = (
            "The elastic net had not converged. Give the coordinator an unlabelled file, which "
            "stands in for the Hessian, or look for nearly collinear terms."
        )
        return fit.failing(Code.MAX_ROUNDS, why), None

    sums = yield from ask_sums(
        problem,
        fit.model,
        block,
        beta,
        beta,
        history=list(fit.history),
        use_majoriser=False,
        scale=None,
        known=None,
    )
    target, dispersion = beta[block] @ sums.columns - sums.gradient, dispersion_of(problem, sums, 0)
    working_model = Submodel(sums, guards.solvable(problem, sums), target, dispersion)
    problem = guards.rule_out_spanned(problem, working_model)
    directions = orthogonal_directions(
        opening.pool.omega, working_model, working_model.terms, problem
    )
    inverse = _penalised_inverse(problem, net, working_model)
    fitted = float((inverse * working_model.hessian).sum())
    # A term that the direction leaves out has pulled the residuals towards zero all the same.
    is_exact = len(working_model.terms) == problem.usable.sum()
    share = 1.0 if is_exact else min((1 - net.leverage) / (1 - fitted / problem.rows), 1.0)
    directions = replace(
        directions, inverse=inverse, shapes=opening.shapes, information_share=share
    )
    # A term that others make up exactly has no place in the working set, and joins the offset.
    rest = np.setdiff1d(np.flatnonzero(beta), working_model.terms)
    fit = replace(
        fit,
        model=replace(model, offset=Predicted(rest, beta[None, rest]) if len(rest) else None),
        support=np.intersect1d(fit.support, working_model.terms),
        reasons=problem.reasons,
        sums=sums,
    )
    return fit.noting(
        *coverage_warnings.of_net(problem, net, working_model, opening.pool.omega)
    ), directions


def _block(problem: Problem, net: Net, known: Ints) -> Ints:
    """The kept terms, then those that the net leans on most, then its nearest misses."""
    descent, beta = net.descent, net.beta
    sizes = np.abs(beta) * descent.diagonal[net.chosen] + np.abs(descent.gradient[net.chosen, 0])
    sizes = np.where(
        problem.forced, np.inf, (sizes / np.sqrt(descent.diagonal[net.chosen] + 1e-300)).round(6)
    )
    ranked = np.argsort(-sizes, kind="stable")
    ranked = ranked[problem.usable[ranked]]
    is_new = ~np.isin(ranked, sent := np.union1d(descent.terms, known))
    ranked = ranked[~is_new | (is_new.cumsum() <= problem.working_limit - len(sent))]
    most = min(_MOST_EXACT, (problem.rows - problem.absorbed) // 2)
    if len(ranked) > most:  # A choice among the terms favours their noise, so it stays small.
        most = min(most, problem.rows // _ROWS_PER_CHOSEN_TERM)
    block = ranked[: max(most, int((problem.forced & problem.usable).sum()), 1)]
    return np.asarray(block[np.lexsort([block, ~problem.forced[block]])])


def _penalised_inverse(problem: Problem, net: Net, working_model: Submodel) -> Floats:
    """The inverse Hessian with the net's ridge, on its terms. It gives each row's leverage."""
    terms, hessian = working_model.terms, working_model.hessian
    ridge = net.penalty * problem.rows * (1 - problem.options.l1_ratio) * ~problem.forced[terms]
    at = np.ix_(*[(net.beta[terms] != 0) | problem.forced[terms]] * 2)
    inverse = np.zeros_like(hessian)
    inverse[at] = np.linalg.inv((hessian + np.diag(ridge))[at])
    return inverse
