"""The interval round: debiased estimates and their standard errors."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.intervals import Intervals, IntervalTotals
from dissd.strategy.fitted import Directions, Fit, Inference
from dissd.strategy.inference import rubin
from dissd.strategy.inference.cautions import few_clusters, overdispersion
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError, InputError
from dissd.support.types import AnyArray, Floats, Ints, Json

_LEAST_DF = 3.0
_FEW_EVENTS = 20
"""The floor on a variance holds up to so many events in a study, and is gone at twice as many."""
_STEADY_DF = 4.0
"""With proxies, a sandwich of so many degrees of freedom is raised halfway to what is expected."""
_LEAST_AGREEMENT = 0.02
_UNSOUND = (
    "it is nearly collinear with other terms, and the pool is too small to tell it from them; "
    "name it with --keep"
)


def infer(problem: Problem, fit: Fit, directions: Directions, wanted: Ints) -> Procedure[Fit]:
    """The fit with Wald's inference. `wanted` are other terms that need a covariance."""
    problem = problem.ruling_out(fit.reasons)
    joint = np.union1d(fit.support, wanted[problem.usable[wanted]])
    query, label = interval_query(problem, fit, directions, joint), "debiasing and intervals"
    sent, owns = yield from query.ask(label, snapshot=problem.snapshot(fit.beta, fit.history))
    totals = with_prior(sent, fit, directions, joint) if len(fit.prior.terms) else sent
    factor, df = _variance_factor(problem, fit, totals)
    ratio, density_df = _density_ratio(problem, fit, totals)
    information = ratio * np.where(problem.usable, totals.information, 1.0)
    if problem.options.method == "paper":
        # The paper divides by Ĥ. Only a selected term is iterated until its own gain cancels.
        information = np.where(fit.beta != 0, information, totals.weight)
    is_omitting = ~np.isin(np.arange(problem.term_count), list(directions.balanced))
    information = information * np.where(is_omitting, directions.information_share, 1.0)
    blind = np.flatnonzero(information == 0)
    reasons = dict.fromkeys(blind.tolist(), "no row near the fit carries information on it")
    information[blind] = 1.0
    reasons = dict.fromkeys(_unsound(problem, directions, totals), _UNSOUND) | reasons

    score = totals.score if totals.penalised_score is None else totals.penalised_score
    meat, joint_meat = _with_least_variance(problem, totals, joint)
    if totals.sd_cross is not None:
        drift = totals.sd_cross * np.sqrt(directions.site_sd_variance / factor)
        meat, joint_meat = meat + drift**2, joint_meat + np.outer(drift[joint], drift[joint])
    between = None if totals.scores is None else rubin.deviations(totals.scores)
    if between is not None:
        meat = meat + (between**2).sum(axis=0) / factor
        joint_meat = joint_meat + between[:, joint].T @ between[:, joint] / factor
    estimate, variance = fit.beta - score / information, factor * meat / information**2
    if problem.select == "all":
        bread = _inverse(problem, ratio * totals.cross)
        estimate[joint] = fit.beta[joint] - bread @ score[joint]
    else:
        bread = np.diag(1 / information[joint])
    covariance = factor * bread @ joint_meat @ bread.T
    variance[joint] = np.diag(covariance)
    dfs, share = _degrees_of_freedom(problem, fit, totals, joint, min(df, density_df)), None
    if between is not None:
        moves = between / information
        moves[:, joint] = between[:, joint] @ bread.T
        share = _missing_share(problem, fit, moves, variance, joint, covariance)
        dfs = rubin.degrees_of_freedom(np.minimum(dfs, 1e9), share, len(between))
    inference = Inference(
        estimate=estimate,
        se=np.sqrt(np.maximum(variance, 0.0)),
        df=dfs,
        missing_share=share,
        joint=joint,
        covariance=covariance,
        totals=sent,
        intercept_se=_intercept_se(problem, fit, joint, covariance),
        site_intercepts={
            site: _site_intercept(
                problem, site, own, fit.beta, joint, factor * bread, covariance, factor
            )
            for site, own in owns.items()
            if own
        },
    )
    reasons = {**fit.reasons, **reasons}
    fit = replace(fit, inference=inference, directions=directions, reasons=reasons)
    return fit.noting(*few_clusters(problem), *overdispersion(problem, fit, totals))


def _unsound(problem: Problem, directions: Directions, totals: IntervalTotals) -> list[int]:
    """The terms whose direction, by Ω̂, hardly moves with the term itself in the sites' rows.

    If Ω̂ is right, a direction's variance is its information times its weight on its own term.
    """
    if problem.options.method == "paper" or problem.options.se == "cluster":
        return []
    own = directions.omega.diagonal()
    is_model = problem.options.se == "model" and not problem.family.has_link
    variance = totals.meat if is_model else totals.meat * totals.weight / totals.psi_squares
    is_unsound = (own > 0) & (totals.information * own < _LEAST_AGREEMENT * variance)
    return [int(term) for term in np.flatnonzero(is_unsound & problem.usable)]


def _with_least_variance(
    problem: Problem, totals: IntervalTotals, joint: Ints
) -> tuple[Floats, Floats]:
    """The meats. A sandwich collapses in a study of few events, so the model's own is a floor."""
    events = problem.family.scarcer_outcomes(problem.events or 0, problem.rows)
    model = totals.own_information
    share = min(2 - events / _FEW_EVENTS, 1.0)
    if totals.label_noise is not None and problem.options.se == "robust":
        found, expected, _ = totals.label_noise
        lacking = np.maximum(expected - found, 0.0) / (1 + _label_df(totals) / _STEADY_DF)
    elif model is None or problem.options.se != "robust" or share <= 0:
        return totals.meat, totals.joint_meat
    else:
        lacking = np.maximum(share * model - totals.meat, 0.0)
    return totals.meat + lacking, totals.joint_meat + np.diag(lacking[joint])


def _label_df(totals: IntervalTotals) -> Floats:
    """With proxies, Satterthwaite's degrees of freedom of the labelled rows' part of the meat."""
    assert totals.label_noise is not None
    _, expected, variance = totals.label_noise
    return np.asarray(2 * expected**2 / np.maximum(variance, 1e-300))


def _missing_share(
    problem: Problem, fit: Fit, moves: Floats, variance: Floats, joint: Ints, covariance: Floats
) -> Floats:
    """`moves` are the imputations' deviations. The intercept is where all covariates are zero."""
    between, variance = (moves**2).sum(axis=0), variance.copy()
    if problem.first_slope:
        between[0] = ((moves[:, fit.support] @ problem.origin[fit.support]) ** 2).sum()
        variance[0] = (_intercept_se(problem, fit, joint, covariance) / problem.outcome_spread) ** 2
    return np.asarray(np.clip(between / np.maximum(variance, 1e-300), 0.0, 1.0))


def with_prior(
    totals: IntervalTotals, fit: Fit, directions: Directions, joint: Ints
) -> IntervalTotals:
    """As if the prior's pseudo-rows were at one more site."""
    prior = fit.prior
    x = np.zeros((len(prior.terms), len(fit.beta)))
    x[np.arange(len(x)), prior.terms] = prior.values
    u = (directions.omega @ x.T).T + x[:, directions.block] @ directions.correction
    psi, curvature = prior.psi(fit.beta), prior.curvature(fit.beta)
    variances = 0.25 + psi**2  # Half of each of the two outcomes' squared residuals.
    return replace(
        totals,
        score=totals.score + psi @ u,
        information=totals.information + curvature @ (u * x),
        meat=totals.meat + variances @ u**2,
        cross=totals.cross + (u[:, joint].T * curvature) @ x[:, joint],
        joint_meat=totals.joint_meat + (u[:, joint].T * variances) @ u[:, joint],
    )


def _degrees_of_freedom(
    problem: Problem, fit: Fit, totals: IntervalTotals, joint: Ints, most: float
) -> Floats:
    """Satterthwaite's rule, where a variance rests on few rows, clusters or sites."""
    dfs = np.full(problem.term_count, float(most))
    if totals.evenness is not None:
        # An unselected term's residuals are free of its own estimate.
        total, squares = totals.evenness[:, np.searchsorted(joint, fit.support)]
        rows = total**2 / np.maximum(squares, 1e-300)
        dfs[fit.support] = np.minimum(dfs[fit.support], np.maximum(rows, _LEAST_DF))
    if totals.between is not None and problem.options.se == "robust":
        share = np.clip(totals.between / np.maximum(totals.meat, 1e-300), 1e-4, 1.0)
        dfs = np.minimum(dfs, (problem.informative_sites - 1) / share**2)
    return dfs


def _intercept_se(problem: Problem, fit: Fit, joint: Ints, covariance: Floats) -> float:
    """The intercept is the selected model's, so it draws on those terms alone."""
    origin = problem.origin[joint] * np.isin(joint, fit.support)
    return problem.outcome_spread * math.sqrt(max(float(origin @ covariance @ origin), 0.0))


def shares_a_baseline(problem: Problem) -> bool:
    """Whether the fit assumes that several sites have one intercept."""
    options = problem.options
    is_plain = options.method == "default" and not options.random_intercepts
    return is_plain and problem.intercept == "shared" and problem.informative_sites > 1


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
        "evenness": refined and (select == "sparse" or bool(options.cluster or options.weights)),
        "density": refined and loss.is_smoothed,
    }


def interval_query(problem: Problem, fit: Fit, directions: Directions, joint: Ints) -> Intervals:
    options = problem.options
    return Intervals(
        **problem.frame,
        **interval_settings(options, problem.select),
        **fit.model.fields(),
        terms=directions.block,
        baselines="tested" if shares_a_baseline(problem) else "shared",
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
    if problem.patients is not None and se == "robust":
        return 1.0, max(min(problem.patients - 1, residual_df), 1)
    if fit.loss.has_link or se == "hc0":
        return 1.0, np.inf
    if problem.options.random_intercepts:
        return 1.0, residual_df
    return (totals.psi_squares / residual_df if se == "model" else 1.0), residual_df


def _density_ratio(problem: Problem, fit: Fit, totals: IntervalTotals) -> tuple[float, float]:
    """The quantile loss's true curvature over its smoothed weights', and its degrees of freedom.

    The wide window flattens the density's peak, while the fit piles residuals up at zero.
    """
    if totals.density_total is None:
        return 1.0, np.inf
    total, squares = totals.density_total, totals.density_squares or 0.0
    near = max(total**2 / max(squares, 1e-300), 1.0)
    fitted, rows = len(fit.support), problem.rows - problem.absorbed
    unfitted = max(1 - fitted / near, 0.5) / max(1 - fitted / rows, 0.5)
    ratio = unfitted * total / max(totals.smoothed_total or 0.0, 1e-300)
    return float(np.clip(ratio, 0.5, 2.0)), max(near / 2, _LEAST_DF)


def _cluster_factor(problem: Problem) -> tuple[float, float]:
    clusters = problem.informative_sites
    if clusters < 2:
        raise InputError("--se cluster needs at least two sites that inform the fit")
    return clusters / (clusters - 1), clusters - 1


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
