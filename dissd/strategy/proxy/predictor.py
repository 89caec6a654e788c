"""The model that predicts the outcome: a ridge on the terms and proxies, over the labelled rows.

Sites can leave a patient out of a ridge, but not out of a choice among features. So a feature is
either there whatever the outcomes are, or passes a threshold that chance seldom reaches.
"""

from dataclasses import dataclass, replace

import numpy as np

from dissd.data.design.proxy import proxy_layout, soft_log
from dissd.numerics import double_double
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.proxy.predictor import LOSSES, Predictor
from dissd.protocol.queries.proxy.requests import LabelledTotals, Predict, PredictTotals
from dissd.selection.pruning import threshold
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints

_MOST_ROUNDS, _ADMITTING_ROUNDS = 7, 2
_LENGTHS = np.array([0.2, 0.6, 1.0, 1.6])
"""The shares of Newton's step that one exchange tries, under a link."""
_LAST_STEP = 2.0
"""In standard errors."""
_LONGEST_STEP, _LONGEST_LAST_STEP = 4.0, 1.5
"""In log odds or log rates, between a feature's two values. Where the loss is flat, a step that is
short in standard errors can still be wild."""
_MOST_UNCHOSEN = 400
"""So many terms, and so many proxy columns, may all be in the ridge."""
_LEAST_SCORE = 3.0
_SKEWED = 0.05
"""A number also enters by its logarithm, if that of its mean lies so many standard deviations from
the logarithms' mean."""
_VARIANCES = (1e-6, 10.0)
"""The range of a group's prior variance, on the standardised scale."""
_UNEVEN = 0.5
"""From this coefficient of variation, sites are weighted by their own predictions alone."""
_CONSTANT, _TERMS, _STRONG, _WEAK = range(4)


def _scales(problem: Problem, totals: LabelledTotals) -> Floats:
    """A column has no spread if it adds nothing, or if too few labelled patients set it apart."""
    if totals.total is None or totals.squares is None or totals.observed is None:
        return np.zeros((2, 0))
    assert totals.apart is not None
    moments = [
        double_double.mean_and_variance(
            max(round(rows), 1), totals.total[:, k], totals.squares[:, k]
        )
        for k, rows in enumerate(totals.observed)
    ]
    mean, variance = np.array(moments).T
    spread = np.sqrt(variance)
    is_used = (totals.apart > max(problem.least_cell, 2) - 0.5) & (spread > 1e-12 * np.abs(mean))
    logs = np.flatnonzero([role == "log" for _, role in proxy_layout(problem.design.plan)])
    is_used[logs] &= (
        np.abs(soft_log(problem.design.plan, mean[logs - 1]) - mean[logs]) > _SKEWED * spread[logs]
    )
    return np.array([mean, spread * is_used])


@dataclass(frozen=True)
class _Ridge:
    """Arrays run over all features."""

    problem: Problem
    columns: Ints
    gamma: Floats
    groups: Ints
    """The features of one group share a prior variance."""
    penalties: Floats
    dispersion: float = 1.0
    inverse: Floats | None = None
    left: float = 0.0
    """The held-out sum of squared errors."""
    moved: float = np.inf

    def best_of(self, gammas: Floats, totals: PredictTotals) -> int:
        return int(np.argmin(totals.loss + gammas**2 @ self.penalties[self.columns] / 2))

    def stepped(self, gamma: Floats, totals: PredictTotals, at: int) -> "_Ridge":
        """Newton's step from the request's model `at`, with each group's variance by MacKay."""
        hessian, groups, rows = totals.hessian[at], self.groups[self.columns], self.problem.rows
        target, gradient = hessian @ gamma - totals.gradient[at], totals.gradient[at]
        squares = float(totals.psi_squares[at])
        dispersion = max(self.problem.family.dispersion(squares / totals.weight[at]), 1e-8)
        is_linear, variances = not self.problem.family.has_link, np.full(4, 0.25)
        for _ in range(12):
            variances[_CONSTANT] = 1e6
            penalties = dispersion / variances[groups] + 1e-9 * totals.weight[at]
            inverse = np.linalg.inv(hessian + np.diag(penalties))
            found, fitted = inverse @ target, 1 - penalties * np.diag(inverse)
            step, free = found - gamma, 1 - (fitted.sum() + self.problem.absorbed) / rows
            if is_linear:
                squares = totals.psi_squares[at] + step @ (2 * gradient + hessian @ step)
                dispersion = max(squares / rows / max(free, 0.1), 1e-8)
            sizes, counts = (np.bincount(groups, own, 4) for own in (found**2, fitted))
            variances = np.clip(sizes / np.maximum(counts, 1e-12), *_VARIANCES)
        whole, every = np.zeros((2, len(self.gamma)))
        whole[self.columns], every[self.columns] = found, penalties
        left = max(squares, 1e-8 * rows) / max(free, 0.1) ** 2
        moved = 0.0 if is_linear else np.sqrt(abs(step @ hessian @ step) / dispersion)
        return _Ridge(
            self.problem,
            self.columns,
            whole,
            self.groups,
            every,
            self.problem.family.dispersion(left / totals.weight[at]),
            inverse,
            left,
            float(moved),
        )


def fit_predictor(
    problem: Problem, fit: Fit, survey: LabelledTotals, sent: Ints
) -> Procedure[Predictor]:
    """`sent` are the fit's terms whose Hessian columns have left the sites."""
    scales, variance = _scales(problem, survey), max(survey.residual_squares / problem.rows, 1e-12)
    first, shift = problem.scaling.shape[1], 1 - problem.first_slope
    is_open = np.r_[np.zeros(shift, bool), problem.usable, scales[1] > 0]
    is_proxy = np.arange(len(is_open)) >= first
    gamma = np.r_[np.zeros(shift), fit.beta, np.zeros(scales.shape[1])]
    is_free = np.isin(np.arange(len(is_open)), sent + shift)
    room = len(is_open) if problem.most_columns is None else problem.most_columns - len(sent)
    columns = _within(room, is_free, _first_features(problem, fit, is_open, is_free, room))
    groups = np.r_[_CONSTANT, np.where(is_proxy, _WEAK, _TERMS)[1:]]
    ridge, gammas = _Ridge(problem, columns, gamma, groups, 0 * gamma), gamma[None, columns]
    gaps = _gaps(problem, fit, scales)
    for number in range(1, _MOST_ROUNDS + 1):
        query = Predict(**problem.frame, scales=scales, columns=ridge.columns, gammas=gammas)
        totals = yield from query.ask("predicting the outcome from its proxies")
        at = ridge.best_of(gammas, totals)
        z = _scores(problem, totals, at) * is_open
        is_clear = z > np.where(is_proxy, _level(is_open & is_proxy), _level(is_open & ~is_proxy))
        if number == 1:
            ridge = replace(ridge, groups=np.where(is_clear & is_proxy, _STRONG, groups))
        start = np.zeros(len(gamma))
        start[ridge.columns] = gammas[at]
        ridge = ridge.stepped(gammas[at], totals, at)
        columns, size = ridge.columns, np.abs((ridge.gamma - start) * gaps).max()
        longest = _LONGEST_LAST_STEP if number == _MOST_ROUNDS else _LONGEST_STEP
        ridge = replace(ridge, gamma=start + (ridge.gamma - start) / max(size / longest, 1.0))
        if number <= _ADMITTING_ROUNDS:
            clear = np.argsort(-z.round(6), kind="stable")[: min(is_clear.sum(), _MOST_UNCHOSEN)]
            columns = _within(room, is_free, np.r_[columns, clear[is_clear[clear]]])
        is_waiting = number == 1 and not np.isin(np.flatnonzero(is_open & ~is_proxy), columns).all()
        is_short = ridge.moved < _LAST_STEP and size < _LONGEST_LAST_STEP
        is_done = is_short and len(columns) == len(ridge.columns) and not is_waiting
        if is_done or number == _MOST_ROUNDS:
            break
        lengths = _LENGTHS if LOSSES[problem.design.plan.outcome_kind].has_link else np.ones(1)
        gammas = (start + lengths[:, None] * (ridge.gamma - start))[:, columns]
        ridge = replace(ridge, columns=columns)
    assert ridge.inverse is not None
    return Predictor(
        scales=scales,
        columns=ridge.columns,
        gamma=ridge.gamma[ridge.columns],
        inverse=ridge.inverse,
        beta=fit.beta,
        variance=variance,
        left=min(ridge.left / problem.rows / variance, 1.0),
        dispersion=ridge.dispersion,
        unevenness=_unevenness(problem, survey),
    )


def _unevenness(problem: Problem, survey: LabelledTotals) -> float:
    """By the squared coefficient of variation of the sites' shares, beyond chance."""
    share = problem.rows / (problem.rows + survey.unlabelled)
    chance = (survey.sites_with_labels - 1) * (1 - share)
    variation = (survey.shares / share - problem.rows - chance) / problem.rows
    return float(np.clip(variation / _UNEVEN**2, 1e-6, 1.0))


def _gaps(problem: Problem, fit: Fit, scales: Floats) -> Floats | float:
    """The distance between each feature's two values, or two deviations. Zero without a link."""
    if fit.directions is None or not (shapes := fit.directions.shapes):
        return 0.0
    mean, spread = scales
    is_mark = (spread > 0) & np.isclose(spread**2, mean * (1 - mean), 1e-6, 0)
    marks = 1 / np.where(is_mark, spread, 0.5)
    return np.concatenate([np.ones(1), shapes.gap[problem.first_slope :], marks])


def _first_features(problem: Problem, fit: Fit, is_open: Flags, is_free: Flags, room: int) -> Ints:
    """The model's terms; then all proxy columns, and all terms of a net, if there is room."""
    features, first = np.flatnonzero(is_open), problem.scaling.shape[1]
    terms, proxies = features[features < first], features[features >= first]
    chosen = np.flatnonzero(problem.forced) if fit.net else fit.support
    found = np.intersect1d(chosen + 1 - problem.first_slope, terms)
    found = np.union1d(found, np.zeros(int(problem.intercept != "site"), np.int64))
    for group in (proxies, terms) if fit.net else (proxies,):
        more = np.union1d(found, group)
        if len(group) <= _MOST_UNCHOSEN and (~is_free[more]).sum() <= room:
            found = more
    return found


def _within(room: int, is_free: Flags, ranked: Ints) -> Ints:
    """As many as the sites' policies allow. A Hessian column that has already left is free."""
    ranked = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
    return np.sort(ranked[is_free[ranked] | ((~is_free[ranked]).cumsum() <= room)])


def _scores(problem: Problem, totals: PredictTotals, at: int) -> Floats:
    dispersion = problem.family.dispersion(totals.psi_squares[at] / totals.weight[at])
    variances = dispersion * np.maximum(totals.diagonal[at], 1e-9 * totals.weight[at])
    return np.asarray(np.abs(totals.scores[at]) / np.sqrt(np.maximum(variances, 1e-300)))


def _level(candidates: Flags) -> float:
    return max(threshold(int(candidates.sum())), _LEAST_SCORE)
