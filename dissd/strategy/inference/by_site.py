"""Comparing the sites on the selected terms: own fits, heterogeneity and leave-one-site-out."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from dissd.numerics.newton import MOST_STEPS, Refit
from dissd.numerics.wald import numbers, wald
from dissd.protocol.messages import Answer, Procedure
from dissd.protocol.queries.by_site import LeaveOut, OwnFit
from dissd.strategy.fit import Fit
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Floats, Json
from dissd.support.wording import listed

_NUMBERS_PER_EXCHANGE = 20_000_000
_REASONS = {
    "too_small": "too few informative rows for a fit of their own",
    "separated": "separation, as some terms predict the outcome perfectly in these rows",
    "refused": "the site's policy withholds it",
}
_NOT_CONVERGED = "the fit to these rows did not converge"
_UNIDENTIFIED = "the term is constant or collinear in these rows"

Outcome = tuple[Floats, Floats] | str
"""Estimates and standard errors, or the status of a fit that has none."""


def compare_sites(problem: Problem, fit: Fit) -> Procedure[tuple[Json, list[Notice]]]:
    """More keys for the record, and notices."""
    if len(fit.support) == problem.first_slope:
        text = "No term was selected, so there is nothing to compare by site."
        return {}, [Notice(Code.BY_SITE, text)]
    said = []
    model: Json = {**problem.frame, "loss": fit.loss, "terms": fit.support}
    query = OwnFit(**model, se=problem.options.se, rows=problem.rows, beta=fit.beta[fit.support])
    answer = yield from query.ask("each site's own fit", optional=True)
    own = {site: _sent_fit(site, answer, len(fit.support)) for site in sorted(problem.study.sites)}
    by_site = list(_rows(problem, fit, own))
    for reason in sorted(
        {_REASONS.get(o, _NOT_CONVERGED) for o in own.values() if isinstance(o, str)}
    ):
        sites = dict.fromkeys(row["site"] for row in by_site if row.get("reason") == reason)
        said.append(f"No own estimates for {listed('site', sites)}: {reason}.")
    without = {} if answer.refused else (yield from _leave_one_out(problem, fit))
    if not without:
        said.append("Leave-one-site-out needs every site to allow it, and was not run.")
    names = [problem.names[term] for term in sorted(fit.support) if term >= problem.first_slope]
    return {
        "by_site": by_site,
        "heterogeneity": [_heterogeneity(name, by_site) for name in names],
        "leave_one_out": list(_rows(problem, fit, without)),
    }, coded(Code.BY_SITE, said)


def _sent_fit(site: str, answer: Answer, count: int) -> Outcome:
    if site in answer.refused:
        return "refused"
    if (status := str(answer.info[site].get("status"))) != "converged":
        return status
    estimate, se = (answer.own[site].get(key, np.zeros(0)) for key in ("estimate", "se"))
    if not estimate.shape == se.shape == (count,):
        raise FederationError(f"site '{site}' sent a malformed fit of its own")
    return np.where(se > 0, estimate, np.nan), se


def _leave_one_out(problem: Problem, fit: Fit) -> Procedure[dict[str, Outcome]]:
    """Exact refits of the selected model, many in each exchange. None if a site refuses one."""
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


def _heterogeneity(term: str, by_site: list[Json]) -> Json:
    """Cochran's Q and Higgins's I², over the sites that have an estimate."""
    rows = [row for row in by_site if row["term"] == term and row["se"] is not None]
    found: Json = {"term": term, "sites": len(rows)}
    if len(rows) < 2:
        lacking = dict.fromkeys(("q", "df", "p_value", "i_squared"))
        return found | lacking | {"reason": "fewer than two sites have an estimate"}
    estimates, weights = np.array([(row["estimate"], row["se"] ** -2) for row in rows]).T
    q = float(weights @ (estimates - np.average(estimates, weights=weights)) ** 2)
    df = len(rows) - 1
    i_squared = 1 - df / q if q > df else 0.0
    return found | {"q": q, "df": df, "p_value": float(chdtrc(df, q)), "i_squared": i_squared}
