"""From the fit to the labelled rows to one to all rows, which can then be debiased as usual."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from dissd.numerics.net.proximal import minimise
from dissd.numerics.shapes import Shapes
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.proxy.requests import Corrected, CorrectedTotals
from dissd.protocol.queries.step import StepTotals
from dissd.selection.pruning import prune, threshold
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.methods.default import coverage_warnings, guards, tuning
from dissd.strategy.methods.default.conclusion import conclude
from dissd.strategy.methods.default.directions import orthogonal_directions
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.methods.default.sums import Sums
from dissd.strategy.methods.default.working_set import Search, admit
from dissd.strategy.model import Model, Predicted
from dissd.strategy.problem import Problem
from dissd.support.types import AnyArray, Floats, Ints

_MOST_ROUNDS = 3
_LAST_STEP = 3.0
"""In standard errors. It is taken, and so is one more when the terms are debiased."""
_LONGEST_STEP, _REACH = 2.0, 0.5
"""In log odds or log rates, between a term's two values: the longest step towards the fit to the
predictions, and how far from that fit the corrected outcome may lead."""
_ROWS_PER_EXACT_TERM = 4
_PENALTY_SHARES = 0.5 ** np.arange(6)


@dataclass(frozen=True)
class Round:
    totals: CorrectedTotals
    owns: Mapping[str, Mapping[str, AnyArray]]
    working_model: Submodel
    shapes: Shapes | None
    beta: Floats
    """Where the sums were taken."""

    @property
    def sums(self) -> Sums:
        return self.working_model.sums

    def selected(self, problem: Problem) -> Submodel:
        whole = self.working_model
        levels = np.where(problem.forced[whole.terms], 0.0, threshold(problem.term_count))
        target, dispersions = whole.target[whole.terms], whole.dispersions[whole.terms]
        return replace(
            whole, positions=whole.positions[prune(whole.hessian, target, dispersions, levels)]
        )

    def tempered(self, wanted: Floats, terms: Ints) -> Floats:
        """Coefficients that stay near the fit to the predictions, which always has a minimum.

        A corrected outcome can lie outside the outcome's range, and then a rare term has none.
        """
        if self.shapes is None:
            return wanted
        whole = self.working_model
        model = replace(whole, positions=whole.positions[np.isin(whole.terms, terms)])
        terms, totals = model.terms, self.totals
        safe = wanted[terms] + model.inverse @ (totals.gradient - totals.predicted_gradient)[terms]
        unit, now = 1 / self.shapes.gap[terms], self.beta[terms]
        safe = np.clip(safe, now - _LONGEST_STEP * unit, now + _LONGEST_STEP * unit)
        change = np.clip(wanted[terms], safe - _REACH * unit, safe + _REACH * unit) - wanted[terms]
        free = change == 0  # The other terms make up for those that are held back.
        hessian = model.hessian[free]
        change[free] = -np.linalg.solve(hessian[:, free], hessian @ change)
        beta = wanted.copy()
        beta[terms] += change
        return beta

    def length(self, beta: Floats) -> float:
        """Of the step to these coefficients, in standard errors."""
        step = (beta - self.beta)[self.sums.working_set]
        return float(np.sqrt(abs(step @ self.sums.block @ step) / self.working_model.dispersion))


def refit(
    problem: Problem, labelled: Fit, model: Model
) -> Procedure[tuple[Fit, Directions, Round]]:
    """`model` holds the predictor."""
    assert labelled.directions is not None
    omega = csr_array((problem.term_count,) * 2) if labelled.omega is None else labelled.omega
    working_set, beta = _first_working_set(problem, labelled), labelled.beta * problem.usable
    rest = np.setdiff1d(np.flatnonzero(beta), working_set)
    model = replace(model, offset=Predicted(rest, beta[None, rest]) if len(rest) else None)
    for number in range(1, _MOST_ROUNDS + 1):
        last = yield from _ask(problem, model, working_set, beta, labelled.directions.shapes)
        whole, is_searching = last.working_model, False
        if labelled.net is not None:
            wanted, kept = _net(problem, labelled.net.penalty, last), whole
        else:
            wanted, kept = np.zeros(problem.term_count), last.selected(problem)
            wanted[kept.terms] = kept.beta
            worth = replace(problem, rows=max(round(last.totals.information), problem.rows))
            admission = admit(Search(worth, kept, whole, omega, number))
            working_set, is_searching = np.r_[working_set, admission.terms], admission.urgent
        beta = last.tempered(wanted, kept.terms[wanted[kept.terms] != 0])
        if not is_searching and (model.loss.is_quadratic or last.length(beta) < _LAST_STEP):
            break
    if labelled.net is None:
        fit, directions = conclude(problem, model.loss, wanted, kept, whole, omega)
        fit = replace(fit, beta=last.tempered(fit.beta, fit.support))
    else:
        support = whole.terms[((beta != 0) | problem.forced)[whole.terms]]
        fit = Fit(
            model=model, beta=beta, support=support, reasons=problem.reasons, net=labelled.net
        )
        fit = fit.noting(*coverage_warnings.of_net(problem, labelled.net, whole, omega))
        directions = replace(
            orthogonal_directions(omega, whole, whole.terms, problem), inverse=None
        )
    fit = replace(fit, model=model, sums=last.sums, working_set=last.sums.working_set)
    return fit, directions, last


def _first_working_set(problem: Problem, labelled: Fit) -> Ints:
    """The labelled fit's. For a net all terms, if the unlabelled rows make that Hessian sound."""
    assert labelled.directions is not None
    if labelled.net is None:
        assert labelled.working_set is not None
        return labelled.working_set
    rows = problem.rows + problem.accounting["rows_unlabelled"]
    most = min(problem.working_limit, tuning.MOST_EXACT_TERMS, rows // _ROWS_PER_EXACT_TERM)
    terms = np.flatnonzero(problem.usable)
    terms = terms[np.argsort(~problem.forced[terms], kind="stable")]
    return terms if len(terms) <= most else labelled.directions.block


def _ask(
    problem: Problem, model: Model, working_set: Ints, beta: Floats, shapes: Shapes | None
) -> Procedure[Round]:
    query = Corrected(
        **problem.frame,
        **model.fields(),
        terms=working_set,
        beta=beta[working_set],
        labelled=problem.rows,
    )
    totals, owns = yield from query.ask("fitting to all rows", snapshot=problem.snapshot(beta))
    dispersion = max(totals.psi_squares / totals.weight, 1e-12)
    step = StepTotals(
        loss=0.0,
        rise=0.0,
        psi_squares=totals.psi_squares,
        curvature=totals.weight,
        weight=totals.weight,
        weight_squares=totals.weight_squares,
        gradient=totals.gradient,
        columns=totals.columns,
        diagonal=totals.diagonal,
        design_effect=np.array([totals.variances, dispersion * totals.diagonal]),
    )
    sums = Sums.of(step, working_set, totals.columns, totals.diagonal)
    live = guards.solvable(problem, sums)
    target = beta[working_set] @ sums.columns - sums.gradient
    return Round(totals, owns, Submodel(sums, live, target, dispersion), shapes or None, beta)


def _net(problem: Problem, penalty: float, last: Round) -> Floats:
    """The net of the quadratic model, at the share of the labelled rows' penalty with least Cp."""
    whole, ratio = last.working_model, problem.options.l1_ratio
    size, terms = np.sqrt(np.diag(whole.hessian)), whole.terms
    hessian, target = whole.hessian / size / size[:, None], whole.target[terms] / size
    weights = np.outer(penalty * last.totals.information * _PENALTY_SHARES, ~problem.forced[terms])
    l1, l2 = ratio * weights / size, (1 - ratio) * weights / size**2
    found = np.tile(last.beta[terms] * size, (len(weights), 1))
    for _ in range(3):
        found = minimise(lambda rows: rows @ hessian, found @ hessian - target, found, l1, l2)
    fitted = ((found != 0) / (1 + l2)) @ whole.dispersions[terms]
    risks = ((found @ hessian / 2 - target) * found).sum(axis=1) + fitted
    beta = last.beta.copy()
    beta[last.sums.working_set] = 0.0
    beta[terms] = found[risks.round(6).argmin()] / size
    return beta
