"""The whole fit again without each site in turn. All the fits share each exchange."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dissd.imputation.gapped import terms_of
from dissd.protocol.messages import Answer, Procedure, Request
from dissd.protocol.queries.step import Step
from dissd.protocol.queries.validation.held_out import HeldOut, OwnShare, Share
from dissd.strategy.fitted import Fit
from dissd.strategy.imputation.account import imputation_record
from dissd.strategy.imputation.chains import start_chains
from dissd.strategy.imputation.targets import LEAST_OBSERVED
from dissd.strategy.imputation_start import Observed
from dissd.strategy.methods.default.rounds import Opening, run_rounds
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.strategy.validation.judging import check_consent
from dissd.support.errors import FederationError, InputError, NoAnswerError

_NUMBERS_FROM_A_SITE, _NUMBERS_FROM_ALL = 4_000_000, 40_000_000
_CONSTANT = 1e-10
"""The variance of a standardised term below which it is only rounding."""
_ENOUGH_VALUES = 30
"""With fewer at the other sites, a column that is mostly the held-out site's is not imputed."""
_DIVERGED = "the fit to the other sites diverged"
_FAILURES = {
    "separated": "some terms predict the outcome perfectly at the other sites",
    "max_rounds": "the fit to the other sites did not converge",
}


def fits_without_each(problem: Problem, fit: Fit) -> Procedure[dict[str, Fit | str]]:
    """For each site with rows, the fit to the others, or why there is none.

    Raises:
        RefusalError: A site's policy does not allow these fits.
    """
    shares = yield from _shares(problem)
    running = {site: _fit_without(site, shares, problem, fit) for site in shares}
    pending: dict[str, Request] = {}
    found: dict[str, Fit | str] = {}

    def advance(site: str, answer: Answer | None) -> None:
        pending.pop(site, None)
        try:
            pending[site] = next(running[site]) if answer is None else running[site].send(answer)
        except StopIteration as finished:
            found[site] = finished.value
        except (InputError, NoAnswerError) as error:
            found[site] = error.message
        except np.linalg.LinAlgError:
            found[site] = "the other sites' rows cannot tell the terms apart"

    for site in running:
        advance(site, None)
    model = Model(fit.loss, imputations=fit.model.imputations)
    while pending:
        steps = _next_steps(pending, len(problem.study.sites))
        query = HeldOut(
            **problem.frame, **model.fields(), **HeldOut.packed(steps), terms=fit.support
        )
        answer = yield from query.ask(
            f"fitting without each site: {len(pending)} to go", optional=True
        )
        check_consent(answer)
        parts = zip(steps, query.parted(answer.totals), answer.totals["failures"], strict=True)
        for site, totals, failures in parts:
            if failures > 0.5:
                found[site] = _DIVERGED
                del pending[site]
            else:
                advance(site, Answer(totals, {}, {}))
    return dict(sorted(found.items()))


def _next_steps(pending: Mapping[str, Request], sites: int) -> dict[str, Step]:
    """As many as one message, and the coordinator's memory, can hold."""
    steps, room = dict[str, Step](), min(_NUMBERS_FROM_A_SITE, _NUMBERS_FROM_ALL // sites)
    for site, request in pending.items():
        room -= sum(map(math.prod, request.sums.values()))
        if steps and room < 0:
            break
        steps[site] = Step.from_request(request)
    return steps


def _shares(problem: Problem) -> Procedure[dict[str, Share]]:
    query = OwnShare(**problem.frame, incomplete=list(problem.gaps.columns if problem.gaps else ()))
    answer = yield from query.ask("each site's share of the rows", optional=True)
    check_consent(answer)
    for site, own in answer.own.items():
        if {name: value.shape for name, value in own.items()} != query.own_shapes():
            raise FederationError(f"site '{site}' sent a malformed share of the rows")
    return {site: Share.from_sums(own) for site, own in answer.own.items() if own["rows"][0] > 0}


def _fit_without(
    site: str, shares: Mapping[str, Share], problem: Problem, fit: Fit
) -> Procedure[Fit | str]:
    """Only Ω̂ and the design are the whole study's, and neither rests on the outcome."""
    others = [share for name, share in shares.items() if name != site]
    problem, chains = start_chains(_problem_of(others, problem))
    ending = yield from run_rounds(problem, chains, fit.omega)
    assert not isinstance(ending, Opening)
    fit = ending[0]
    if fit.failure:
        return _FAILURES.get(fit.status, fit.failure.text)
    return replace(fit, imputation=imputation_record(problem, chains)) if chains else fit


def _problem_of(shares: list[Share], whole: Problem) -> Problem:
    rows = round(sum(share.rows[0] for share in shares))
    absorbed = len(shares) * (whole.intercept == "site")
    if rows <= max((whole.forced & whole.usable).sum() + absorbed, 1):
        raise InputError("the other sites have too few rows")
    if whole.options.random_intercepts and len(shares) < 2:
        raise InputError("random intercepts need two other sites")
    mean, square = np.sum([share.moments for share in shares], axis=0) / rows
    is_constant = square - mean**2 < _CONSTANT
    if is_constant[-1] and not whole.family.can_fit_constant(mean[-1]):
        raise InputError("the outcome is constant at the other sites")
    is_useless = (square < _CONSTANT if whole.intercept == "none" else is_constant)[:-1]
    is_useless[: whole.first_slope] = False

    gaps = whole.gaps
    if gaps is not None:
        columns, counts = dict(gaps.columns), np.sum([share.observed for share in shares], axis=0)
        for (name, own), count in zip(gaps.columns.items(), map(round, counts), strict=True):
            columns[name] = _thinned(own, count)
            if count < max(whole.least_gaps, LEAST_OBSERVED, min(own.count / 2, _ENOUGH_VALUES)):
                is_useless[terms_of(whole.design, {name}) + whole.first_slope] = True
        gaps = replace(gaps, columns=columns)
    problem = replace(
        whole,
        rows=rows,
        absorbed=absorbed,
        informative_sites=min(whole.informative_sites, len(shares)),
        gaps=gaps,
    )
    useless = np.flatnonzero(is_useless).tolist()
    return problem.ruling_out(dict.fromkeys(useless, "the other sites say nothing of it"))


def _thinned(column: Observed, count: int) -> Observed:
    """With fewer rows. Its levels keep the study's shares, which only start the imputations."""
    values = {value: max(rows * count // column.count, 1) for value, rows in column.values.items()}
    return replace(column, count=sum(values.values()) or count, values=values)
