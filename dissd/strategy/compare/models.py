"""The two fits that a comparison rests on: all terms where the rows allow, and else a net."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import eye_array

from dissd.imputation.equations import Equations
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.path import FOLDS
from dissd.strategy.compare.propensity_problem import loss_of
from dissd.strategy.fitted import Fit
from dissd.strategy.imputation.account import cautions
from dissd.strategy.imputation.chains import Chains, start_chains
from dissd.strategy.methods.default.density import rows_allow_all
from dissd.strategy.methods.default.rounds import Opening, run_rounds
from dissd.strategy.model import Model
from dissd.strategy.net.descent import Goal
from dissd.strategy.net.path import fit_path
from dissd.strategy.prepare.pool import pool_correlations
from dissd.strategy.prepare.scaling import choose_selection
from dissd.strategy.problem import Problem
from dissd.support.errors import NoAnswerError
from dissd.support.notices import Notice
from dissd.support.types import Floats, Ints, Json

_NET_ROUNDS = 6
"""The weights remove most of the bias, so the outcome's net need not converge to the end."""


@dataclass(frozen=True)
class Fitted:
    terms: Ints
    betas: Floats
    """One row of the terms' coefficients, or one for each fold."""
    hessian: Floats | None
    """A net has none, and its slopes are taken as given."""
    account: Json
    equations: Equations | None = None
    penalised: tuple[str, ...] = ()
    """The terms that would be infinite without a prior."""
    notices: tuple[Notice, ...] = ()
    lowering: Floats | None = None
    """Of a propensity net's weights."""

    def directions(self, derivatives: Floats | None) -> Floats | None:
        if self.hessian is None or derivatives is None or not len(self.terms):
            return None
        flat = derivatives.reshape(-1, len(self.terms))
        return np.ascontiguousarray(np.linalg.solve(self.hessian, flat.T).T).reshape(
            derivatives.shape
        )


def all_terms(problem: Problem, chains: Chains | None = None) -> Procedure[Fitted | None]:
    """None if the rows do not allow it, or if the terms together separate the outcome."""
    select, slopes = problem.options.select, int(problem.usable_slopes.sum())
    is_few = choose_selection(problem.options, slopes, problem.rows) == "all"
    if select == "elastic-net" or not (is_few or rows_allow_all(problem)):
        return None
    problem = replace(problem, select="all", forced=np.ones(problem.term_count, bool))
    ending = yield from run_rounds(problem, chains, may_leave=True)
    if isinstance(ending, Opening) or (ending[0].failure and select == "auto"):
        return None
    fit: Fit = ending[0]
    if fit.failure or fit.sums is None:
        why = fit.failure.text if fit.failure else ""
        raise NoAnswerError(f"a model of all terms has no answer; leave --select all out. {why}")
    terms, place = fit.support, {t: k for k, t in enumerate(fit.sums.working_set.tolist())}
    hessian = fit.sums.columns[[place[term] for term in terms.tolist()]][:, terms]
    account = {"model": "all terms", "terms": int((terms >= problem.first_slope).sum())}
    penalised = tuple(problem.names[term] for term in fit.prior.terms)
    return Fitted(terms, fit.beta[None, terms], hessian, account, fit.model.imputations, penalised)


def outcome_model(problem: Problem, known: Ints) -> Procedure[Fitted]:
    """With the treatment as a term. It also draws any imputations, which must respect the outcome.

    `known` are the terms whose Hessian columns the sites have sent.
    """
    problem, chains = start_chains(problem)
    found = yield from all_terms(problem, chains)
    if found is None:
        found = yield from _net(problem, chains, known)
    return replace(found, notices=tuple(cautions(problem, chains))) if chains else found


def _net(problem: Problem, chains: Chains | None, known: Ints) -> Procedure[Fitted]:
    """Each row is predicted from the other folds, so that its residual keeps its size."""
    forced, equations = np.arange(problem.term_count) <= problem.first_slope, None
    options = replace(problem.options, select="elastic-net")
    study = replace(problem.study, options=options)
    problem = replace(problem, study=study, select="sparse", forced=forced)
    if chains:
        identity = eye_array(problem.term_count, format="csr")
        opening = yield from run_rounds(problem, chains, identity, may_leave=True)
        if not isinstance(opening, Opening):
            raise NoAnswerError("the imputations did not settle; leave out the emptiest columns")
        problem, equations = opening.problem, opening.model.imputations
        known = opening.sums.working_set
    if problem.family.has_follow_up:  # Only the imputations were wanted.
        return Fitted(known, np.zeros((1, len(known))), None, {}, equations)
    study = replace(study, options=replace(options, max_rounds=_NET_ROUNDS))
    model = Model(loss_of(problem), imputations=equations)
    goal = Goal(replace(problem, study=study), model, pool_correlations(problem, equations), known)
    net = yield from fit_path(goal, 1.0)
    terms = np.flatnonzero(net.fold_betas.any(axis=0) | forced)
    slopes = int(np.count_nonzero(net.beta[problem.first_slope :]))
    account = {"model": "elastic net", "terms": slopes, "penalty": net.penalty, "folds": FOLDS}
    return Fitted(terms, np.ascontiguousarray(net.fold_betas[:, terms]), None, account, equations)
