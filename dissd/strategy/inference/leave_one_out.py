"""The selected model, fitted again without each site in turn."""

from collections.abc import Iterator

import numpy as np

from dissd.numerics.newton import MOST_STEPS, Refit
from dissd.numerics.wald import numbers, wald
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.by_site import LeaveOut
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Json

_NUMBERS_PER_EXCHANGE = 20_000_000
_REASONS = {
    "too_small": "too few informative rows are left",
    "separated": "separation, as some terms predict the outcome perfectly in these rows",
}
_NOT_CONVERGED = "the fit to these rows did not converge"
_UNIDENTIFIED = "the term is constant, collinear or separating in these rows"

Outcome = tuple[Floats, Floats] | str
"""Estimates and standard errors, or the status of a fit that has none."""


def leave_one_out(problem: Problem, fit: Fit) -> Procedure[list[Json]]:
    """A row for each site and slope, or none if a site refuses."""
    return list(_rows(problem, fit, (yield from _refits(problem, fit))))


def _refits(problem: Problem, fit: Fit) -> Procedure[dict[str, Outcome]]:
    """Exact refits of the selected model, many in each exchange."""
    sites, count = sorted(problem.study.sites), len(fit.support)
    running = {site: Refit(fit.beta[fit.support], fit.loss) for site in sites}
    steps = dict.fromkeys(sites, 0)
    batch = max(1, _NUMBERS_PER_EXCHANGE // (2 * count**2 * len(sites)))
    outcomes: dict[str, Outcome] = {}
    while left_out := list(running)[:batch]:
        betas = np.array([running[site].beta for site in left_out])
        query = LeaveOut(
            **problem.frame, loss=fit.loss, terms=fit.support, left_out=left_out, betas=betas
        )
        totals = yield from query.ask(f"leaving one site out: {len(running)} to go", optional=True)
        if totals is None:
            return {}
        for at, site in enumerate(left_out):
            refit = running[site]
            point = totals.point(at)
            steps[site] += 1
            if point.rows <= count:
                outcomes[site] = "too_small"
            else:
                refit.update(point)
            if refit.status == "converged":
                outcomes[site] = refit.estimates(point, model_based=problem.options.se == "model")
            elif refit.status != "running" or steps[site] == MOST_STEPS:
                outcomes[site] = refit.status
            if site in outcomes:
                del running[site]
    return dict(sorted(outcomes.items()))


def _rows(problem: Problem, fit: Fit, outcomes: dict[str, Outcome]) -> Iterator[Json]:
    units, count = problem.units[fit.support], len(fit.support)
    for site, outcome in outcomes.items():
        if isinstance(outcome, str):
            estimate = se = np.full(count, np.nan)
            reason = _REASONS.get(outcome, _NOT_CONVERGED)
        else:
            (estimate, se), reason = outcome, _UNIDENTIFIED
        table = wald(
            estimate * units, se * units, np.full(count, np.inf), problem.options.confidence
        )
        columns = {name: numbers(values) for name, values in table.items()}
        for at in np.argsort(fit.support)[problem.first_slope :]:
            row: Json = {"term": problem.names[fit.support[at]], "site": site}
            row |= {name: values[at] for name, values in columns.items()}
            yield row if row["se"] is not None else row | {"reason": reason}
