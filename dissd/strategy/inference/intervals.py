"""The interval round: debiased estimates and their standard errors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.intervals import Intervals, IntervalTotals
from dissd.strategy.fit import Directions, Fit, Inference
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError, InputError
from dissd.support.notices import Code, Notice
from dissd.support.types import AnyArray, Floats, Ints, Json

_FEW_CLUSTERS = 20
_LEAST_DF = 3.0


def infer(problem: Problem, fit: Fit, directions: Directions, wanted: Ints) -> Procedure[Fit]:
    """The fit with its inference. `wanted` are terms outside the model that need a covariance."""
    problem = problem.ruling_out(fit.reasons)
    joint = np.union1d(fit.support, wanted[problem.usable[wanted]])
    totals, own_intercepts = yield from _query(problem, fit, directions, joint).ask(
        "debiasing and intervals", snapshot=problem.snapshot(fit.beta, fit.history)
    )
    factor, df = _variance_factor(problem, fit, totals)
    dfs = np.full(problem.term_count, float(df))
    information = np.where(problem.usable, totals.information, 1.0)
    ratio = 1.0
    if totals.density_total is not None:
        ratio, density_df = _density_ratio(problem, fit, totals)
        information, dfs = ratio * information, np.minimum(dfs, density_df)
    if totals.evenness is not None:
        # Satterthwaite's rule. An unselected term's residuals are free of its own estimate.
        total, squares = totals.evenness[:, np.searchsorted(joint, fit.support)]
        rows = total**2 / np.maximum(squares, 1e-300)
        dfs[fit.support] = np.minimum(dfs[fit.support], np.maximum(rows, _LEAST_DF))
    if problem.options.method == "paper":
        # The paper divides by Ĥ. Only a selected term is iterated until its own gain cancels.
        information = np.where(fit.beta != 0, information, totals.weight)
    blind = np.flatnonzero(information == 0)
    reasons = dict.fromkeys(blind.tolist(), "no row near the fit carries information on it")
    information[blind] = 1.0
    estimate = fit.beta - totals.score / information
    variance = factor * totals.meat / information**2
    if problem.select == "all":
        bread = _inverse(problem, ratio * totals.cross)
        estimate[joint] = fit.beta[joint] - bread @ totals.score[joint]
    else:
        bread = np.diag(1 / information[joint])
    covariance = factor * bread @ totals.joint_meat @ bread.T
    variance[joint] = np.diag(covariance)
    intercepts = {
        site: _site_intercept(
            problem, site, own, fit.beta, joint, factor * bread, covariance, factor
        )
        for site, own in own_intercepts.items()
        if own
    }
    inference = Inference(
        estimate=estimate,
        se=np.sqrt(np.maximum(variance, 0.0)),
        df=dfs,
        joint=joint,
        covariance=covariance,
        loss_value=totals.loss,
        site_intercepts=intercepts,
    )
    fit = replace(fit, inference=inference, reasons={**fit.reasons, **reasons})
    return fit.noting(*_few_clusters(problem))


def interval_settings(options: Options, select: str) -> Json:
    """The settings of `Intervals` that follow from the options."""
    loss, curvature = options.family.loss_type, "smooth"
    if options.method == "paper":
        curvature = "paper"
    elif loss.has_textbook_sandwich and options.se == "hc0" and select == "all":
        curvature = "exact"
    refined = options.method == "default" and options.se == "robust"
    return {
        "se": options.se,
        "curvature": curvature,
        "evenness": refined and select == "sparse",
        "density": refined and loss.is_smoothed,
    }


def _query(problem: Problem, fit: Fit, directions: Directions, joint: Ints) -> Intervals:
    options = problem.options
    return Intervals(
        **problem.frame,
        **interval_settings(options, problem.select),
        loss=fit.loss,
        terms=directions.block,
        usual_variance=directions.usual_variance,
        beta=fit.beta[directions.block],
        joint=joint,
        omega_values=directions.omega.data,
        omega_columns=directions.omega.indices,
        omega_starts=directions.omega.indptr,
        correction=directions.correction,
        inverse=directions.inverse if options.se == "robust" else None,
    )


def _variance_factor(problem: Problem, fit: Fit, totals: IntervalTotals) -> tuple[float, float]:
    """What multiplies the sites' variance sums, and the degrees of freedom."""
    se, residual_df = problem.options.se, problem.residual_df(len(fit.support))
    if se == "cluster":
        return _cluster_factor(problem)
    if fit.loss.has_link or se == "hc0":
        return 1.0, np.inf
    return (totals.psi_squares / residual_df if se == "model" else 1.0), residual_df


def _density_ratio(problem: Problem, fit: Fit, totals: IntervalTotals) -> tuple[float, float]:
    """The quantile loss's true curvature over its smoothed weights', and its degrees of freedom.

    The wide window flattens the density's peak, while the fit piles residuals up at zero.
    """
    total, squares = totals.density_total or 0.0, totals.density_squares or 0.0
    near = max(total**2 / max(squares, 1e-300), 1.0)
    fitted, rows = len(fit.support), problem.rows - problem.absorbed
    unfitted = max(1 - fitted / near, 0.5) / max(1 - fitted / rows, 0.5)
    ratio = unfitted * total / max(totals.smoothed_total or 0.0, 1e-300)
    return float(np.clip(ratio, 0.5, 2.0)), max(near / 2, _LEAST_DF)


def _cluster_factor(problem: Problem) -> tuple[float, float]:
    clusters = problem.clusters
    if clusters < 2:
        raise InputError("--se cluster needs at least two sites that inform the fit")
    return clusters / (clusters - 1), clusters - 1


def _few_clusters(problem: Problem) -> list[Notice]:
    if problem.options.se != "cluster" or problem.clusters >= _FEW_CLUSTERS:
        return []
    text = (
        f"Standard errors clustered on only {problem.clusters} sites are unstable and tend to be "
        f"too small; they need about {_FEW_CLUSTERS} or more sites of similar size."
    )
    return [Notice(Code.FEW_CLUSTERS, text)]


def _inverse(problem: Problem, cross: Floats) -> Floats:
    if len(cross) and not np.linalg.cond(cross) < 1e12:
        raise InputError(
            "the terms are collinear, or too few rows lie near the fit to tell them apart; "
            "use the default method with --se robust, which names such terms"
        )
    return np.asarray(np.linalg.inv(cross))


def _site_intercept(
    problem: Problem,
    site: str,
    own: Mapping[str, AnyArray],
    beta: Floats,
    joint: Ints,
    bread: Floats,
    covariance: Floats,
    factor: float,
) -> tuple[float, float]:
    """A site's intercept where all covariates are zero, with the slopes' uncertainty in it."""
    try:
        shift, weight, variance = own["intercept"]
        lever = own["means"].reshape(len(joint)) - problem.origin[joint]
        shared = lever @ bread @ own["with_intercept"]
    except (KeyError, ValueError):
        raise FederationError(f"site '{site}' sent a malformed intercept") from None
    estimate = problem.scaling[0, -1] + problem.outcome_spread * (shift + problem.origin @ beta)
    if problem.options.se == "cluster" or weight < 1e-8:
        return float(estimate), np.nan
    total = factor * variance / weight**2 + lever @ covariance @ lever - 2 * shared / weight
    return float(estimate), problem.outcome_spread * float(np.sqrt(max(total, 0.0)))
