"""`--validate`: each site judges the model that the other sites would have made."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.path import Path
from dissd.protocol.queries.validation.held_out import HeldOut, OwnShare
from dissd.protocol.queries.validation.judge import Judge
from dissd.strategy.fitted import Fit
from dissd.strategy.methods.method import Planned
from dissd.strategy.model import Model, Predicted
from dissd.strategy.net.path import Net, fit_at
from dissd.strategy.problem import Problem
from dissd.strategy.validation.folds import fits_without_each
from dissd.strategy.validation.judging import judge, model_fields
from dissd.strategy.validation.one_step import can_take_one_step, study_totals
from dissd.support.errors import InputError, RefusalError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Json
from dissd.support.wording import listed


def planned() -> Iterator[Planned]:
    """Without the first two, each site works out the fit without itself."""
    yield Planned(OwnShare.outline(), "is_harmless")
    yield Planned(HeldOut.outline(), "is_harmless")
    yield Planned(Path.outline(left_out=["a site"]), "is_harmless")
    yield Planned(Judge.outline(), "costs")


def check_sites(problem: Problem) -> None:
    least = 3 if problem.options.random_intercepts else 2
    if problem.informative_sites < least:
        raise InputError(
            f"--validate holds out each site in turn, so this model needs {least} or more sites "
            "whose rows inform it; add sites, or name them with --site-column"
        )


def hold_out_sites(problem: Problem, fit: Fit) -> Procedure[tuple[Json, list[Notice]]]:
    """More keys for the record, and notices. A refusal here never costs the fit."""
    said: list[str] = []
    try:
        try:
            refit = (
                _refitted(problem, fit, said) if fit.net is None else _nets(problem, fit, fit.net)
            )
            how, models = "refitted", (yield from refit)
        except RefusalError as error:
            how, models = yield from _without_refits(problem, fit, error, said)
        overall, *own = yield from judge(problem, fit.loss, models, _noise_share(problem, fit))
    except InputError as error:
        said.append(f"The model was not validated: {error.message}.")
        return {}, coded(Code.VALIDATION, said)
    return {"validation": [overall | {"held_out": how}, *own]}, coded(Code.VALIDATION, said)


def _without_refits(
    problem: Problem, fit: Fit, error: RefusalError, said: list[str]
) -> Procedure[tuple[str, Json]]:
    """The nearest thing that singles no site out."""
    if fit.net is not None:
        said.append(
            "The validation holds out the net's five folds in place of sites, as the full refits "
            f"were refused by {error.message}. It does not show how the model does at a new site."
        )
        terms = np.flatnonzero((fit.net.fold_betas - fit.beta).any(axis=0))
        by_fold = Model(
            fit.loss, offset=Predicted(terms, (fit.net.fold_betas - fit.beta)[:, terms])
        )
        return "folds", model_fields([fit.beta], [fit.imputation]) | by_fold.fields()
    if not can_take_one_step(problem):
        raise error
    said.append(
        "In the validation, each site worked out the fit without itself by one Newton "
        f"step, as the full refits were refused by {error.message}."
    )
    return "one_step", (yield from study_totals(problem, fit))


def _nets(problem: Problem, fit: Fit, net: Net) -> Procedure[Json]:
    """The fields of a `Judge`: the net without each site, at the study's penalty."""
    sites = sorted(problem.study.sites)
    assert fit.working_set is not None
    goal = replace(net.descent.goal, left_out=sites, working_set=fit.working_set)
    betas = yield from fit_at(goal, net.penalty, fit.beta, net.dispersion)
    return model_fields(list(betas), [fit.imputation] * len(sites)) | {"left_out": sites}


def _noise_share(problem: Problem, fit: Fit) -> float:
    """The number of slopes over their χ² in a model without one site. It is 1 without effects."""
    assert fit.inference is not None
    joint, covariance = fit.inference.joint, fit.inference.covariance
    at = np.isin(joint, fit.support) & problem.usable_slopes[joint] & (np.diag(covariance) > 0)
    slopes = fit.inference.estimate[joint[at]]
    wald = slopes @ np.linalg.pinv(covariance[np.ix_(at, at)], hermitian=True) @ slopes
    noise = len(slopes) * problem.informative_sites / (problem.informative_sites - 1)
    return float(noise / wald) if wald > noise else 1.0


def _refitted(problem: Problem, fit: Fit, said: list[str]) -> Procedure[Json]:
    """The fields of a `Judge`."""
    found = yield from fits_without_each(problem, fit)
    fits = {site: own for site, own in found.items() if isinstance(own, Fit)}
    failures = defaultdict(list)
    for site in sorted(found.keys() - fits.keys()):
        failures[found[site]].append(site)
    for why, sites in failures.items():
        said.append(f"The validation leaves out {listed('site', sites)}: {why}.")
    if not fits:
        raise InputError("no fit without a site has an answer")
    betas, imputations = zip(*((own.beta, own.imputation) for own in fits.values()), strict=True)
    return model_fields(betas, imputations) | {"left_out": list(fits)}
