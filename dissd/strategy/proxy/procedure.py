"""A fit with proxies from start to end: the labelled rows, the predictor, then all rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dissd.data.design.proxy import proxy_layout
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.proxy.requests import Corrected, Labelled, LabelledTotals, Predict
from dissd.selection.pruning import threshold
from dissd.strategy.fitted import Fit
from dissd.strategy.inference.balance import balanced, with_imbalances
from dissd.strategy.inference.intervals import infer
from dissd.strategy.inference.selection import with_selective_intervals
from dissd.strategy.methods.method import Method, Planned
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.strategy.proxy import record
from dissd.strategy.proxy.labelled import ask_labelled, is_compared, unfair_sample, unused_rows
from dissd.strategy.proxy.predictor import fit_predictor
from dissd.strategy.proxy.refit import refit
from dissd.support.errors import RefusalError
from dissd.support.notices import Code, Notice
from dissd.support.types import Ints

_STILL_TRUE = (Code.POOL, Code.SELECTION, Code.MANY_EFFECTS, Code.FULL_WORKING_SET)
"""What the labelled fit says that also holds of the fit to all rows."""
_SHARE_FOR_PROXIES = 0.25
"""The most that is kept for them of the Hessian columns that the policies allow."""


def planned(options: Options) -> Iterator[Planned]:
    if options.has_proxies:
        yield from (Planned(query.outline()) for query in (Labelled, Predict, Corrected))
    elif is_compared(options):
        yield Planned(Labelled.outline(), "is_harmless")


def fit_with_unlabelled(method: Method, problem: Problem, joint: Ints) -> Procedure[Fit]:
    """The method's fit, with whatever the unlabelled rows can add to it."""
    if not problem.options.has_proxies:
        fit = yield from method.fit(problem, joint)
        said = (yield from unused_rows(fit.problem or problem, fit)) if fit.inference else []
        return fit.noting(*said)

    labelled = yield from method.fit(_for_labelled_rows(problem), joint)
    solved = labelled.problem or problem
    problem = replace(problem, select=solved.select, forced=solved.forced)
    problem, labelled = problem.ruling_out(labelled.reasons), replace(labelled, problem=problem)
    if labelled.inference is None or not problem.usable.any():
        return labelled
    if not problem.accounting["rows_unlabelled"]:
        option = "--proxy" if problem.options.proxy else "--labelled-by"
        text = f"{option} had no effect, as every complete row is labelled."
        return labelled.noting(Notice(Code.IDLE_OPTION, text))
    return (yield from _with_proxies(problem, labelled, joint))


def _for_labelled_rows(problem: Problem) -> Problem:
    """Strata act there as sampling weights do, and a policy's room is left for the proxies."""
    options, most = problem.options, problem.most_columns
    options = replace(options, weights=options.weights or options.labelled_by)
    if most is not None:
        wanted = min(len(proxy_layout(problem.design.plan)), int(_SHARE_FOR_PROXIES * most))
        most = max(most - wanted, int((problem.forced & problem.usable).sum()))
    return replace(problem, study=replace(problem.study, options=options), most_columns=most)


def _with_proxies(problem: Problem, labelled: Fit, joint: Ints) -> Procedure[Fit]:
    totals = yield from ask_labelled(problem, labelled, optional=False)
    assert totals is not None
    _check_unlabelled(totals)
    sent = _sent_columns(labelled)
    predictor = yield from fit_predictor(problem, labelled, totals, sent)
    if problem.most_columns is not None:
        shift = 1 - problem.first_slope
        gone = np.setdiff1d(np.union1d(sent, predictor.columns - shift), _working_set(labelled))
        problem = replace(problem, most_columns=problem.most_columns - len(gone))

    model = Model(labelled.loss, predictor=predictor)
    fit, directions, last = yield from refit(problem, labelled, model)
    directions = yield from balanced(
        replace(problem, rows=round(last.totals.rows)), fit, directions
    )
    fit = yield from infer(problem, fit, directions, joint)
    fit = with_selective_intervals(problem, fit, directions, None, threshold(problem.term_count))
    fit = with_imbalances(problem, fit, directions)
    notices = [
        *unfair_sample(problem, totals),
        *record.cautions(problem, round(totals.sites_without_labels), predictor),
        *(notice for notice in labelled.notices if notice.code in _STILL_TRUE),
        *fit.notices,
    ]
    return replace(
        record.with_worth(problem, fit, labelled, last),
        notices=tuple(dict.fromkeys(notices)),
        settings=labelled.settings | fit.settings,
        history=labelled.history,
        problem=labelled.problem,
    )


def _check_unlabelled(totals: LabelledTotals) -> None:
    least = 0 if totals.limits is None else StudyLimits.strictest(totals.limits).difference
    if 0.5 < totals.unlabelled < least - 0.5:
        raise RefusalError(
            f"the study has fewer than {least:g} unlabelled rows (policy.least_difference), whom "
            "totals with and without them would reveal; leave --proxy and --labelled-by out"
        )


def _working_set(fit: Fit) -> Ints:
    """The terms with which the fit to all rows starts, under a policy."""
    assert fit.directions is not None
    assert fit.working_set is not None
    return fit.working_set if fit.net is None else fit.directions.block


def _sent_columns(fit: Fit) -> Ints:
    """The terms whose Hessian columns have left, which include those that balance a kept term."""
    assert fit.directions is not None
    assert fit.working_set is not None
    kept = np.array(list(fit.directions.balanced), np.int64)
    return np.union1d(fit.working_set, fit.directions.omega[kept].indices)
