"""Standardised effects: the mean prediction if every row had one exposure, against another.

Their errors come by the delta method, with the rows' covariates taken as fixed.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from dissd.data.design.covariates import Covariate
from dissd.data.tables.names import label_of
from dissd.numerics.wald import COLUMNS, wald_row
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.effects import Standardise, StandardisedTotals
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.profiles import Comparison, Profiles
from dissd.strategy.fitted import Inference
from dissd.strategy.inference import rubin
from dissd.support.types import Floats, Ints, Json

_OWN_ERRORS: dict[str, Literal["robust", "hc0", "model"]] = {"hc0": "hc0", "model": "model"}
"""A site's whole score for its own intercept is zero, so `--se cluster` cannot judge that."""
_LEAST_SD = 0.1
"""Below it, one more unit of an exposure lies far beyond every row."""


@dataclass(frozen=True)
class Standardised:
    effects: list[Json]
    means: list[Json]
    """Under a link: the risk, the mean count or the rate at each level."""
    profiles: Profiles
    """With the means of the rows as they are weighted and imputed."""


def standardise(
    estimates: Estimates, profiles: Profiles, covariate: Covariate, pairs: list[Comparison]
) -> Procedure[Standardised]:
    problem, has_link = estimates.problem, estimates.fit.loss.has_link
    measures = ("difference", "log_ratio") if has_link else ("difference",)
    reasons = {p.name: why for p in pairs if (why := _obstacle(estimates, profiles, covariate, p))}
    rows: dict[tuple[str, str], Json] = {
        (pair.name, measure): dict.fromkeys(COLUMNS) | {"reason": reasons.get(pair.name)}
        for pair in pairs
        for measure in measures
    }
    means = []
    if pairs := [pair for pair in pairs if pair.name not in reasons]:
        values = [pairs[0].low, *(pair.high for pair in pairs)]
        is_shift = not (covariate.levels or profiles.two_values(covariate))
        lines = _Lines.of(estimates, profiles, covariate, pairs)
        query = _query(estimates, covariate, None if is_shift else np.array(values), lines.fits)
        totals = yield from query.ask("standardising over the exposure")
        predictions = _Predictions(estimates, covariate, totals)
        for k, pair in enumerate(pairs, 1):
            for measure in measures:
                row = predictions.row(measure, k)
                rows[pair.name, measure] = row | lines.limits(predictions, pair.name, measure, k)
        if has_link:
            names = {value: level for level, value in covariate.levels.items()}
            labels = [names.get(value) or label_of(value) for value in values]
            labels = ["as observed", "one unit more"] if is_shift else labels
            means = [
                {"level": label, "estimate": mean}
                for label, mean in zip(labels, predictions.means[0].tolist(), strict=True)
            ]
        at = estimates.joint[problem.first_slope :] - problem.first_slope
        profiles, (centre, spread) = replace(profiles, means=profiles.means.copy()), problem.scaling
        profiles.means[at] = (
            centre[at] + spread[at] * totals.terms[problem.first_slope :] / totals.rows
        )
    effects = [{"name": name, "measure": measure, **row} for (name, measure), row in rows.items()]
    return Standardised(effects, means, profiles)


def _obstacle(
    estimates: Estimates, profiles: Profiles, covariate: Covariate, pair: Comparison
) -> str | None:
    """Why a comparison cannot be standardised."""
    if covariate.is_tied:
        return "other terms hold its column, and cannot change with it"
    changes = profiles.difference(covariate, pair.low, pair.high)
    for term in covariate.terms[changes != 0]:
        if (row := estimates.table[term])["se"] is None:
            return f"term '{row['name']}' cannot be estimated"
    is_linear = not estimates.fit.loss.has_link and len(covariate.main_terms) == 1
    if covariate.levels or is_linear or profiles.two_values(covariate):
        return None
    if profiles.mean_and_sd(covariate)[1] < _LEAST_SD:
        return "one unit more is far beyond its values; rescale it, as in I(100 * x)"
    return None


def _query(
    estimates: Estimates, covariate: Covariate, values: Floats | None, fits: Floats
) -> Standardise:
    problem, fit = estimates.problem, estimates.fit
    return Standardise(
        **problem.frame,
        **fit.model.unpenalised().fields(),
        terms=estimates.joint,
        exposure=covariate.factor.name,
        values=values,
        beta=fits,
        se=_OWN_ERRORS.get(problem.options.se, "robust"),
    )


@dataclass(frozen=True)
class _Predictions:
    """The mean prediction for each fit and each value of the exposure, with its derivatives."""

    estimates: Estimates
    covariate: Covariate
    totals: StandardisedTotals

    @property
    def means(self) -> Floats:
        return self.totals.predictions / self.totals.denominator

    def row(self, measure: str, k: int) -> Json:
        problem = self.estimates.problem
        value, weights = self.value(measure, k)
        se = np.sqrt(self.variance(weights))
        df = self._views[0].df[self._own_terms].min()
        return wald_row(value, se, df, problem.options.confidence)

    def value(self, measure: str, k: int, fit: int = 0) -> tuple[float, Floats]:
        """Value k against the first, and that effect's derivative in each summed prediction."""
        sums, weights = self.totals.predictions[fit], np.zeros(self.means.shape[1])
        if measure == "log_ratio":
            weights[[0, k]] = -1 / sums[0], 1 / sums[k]
            return float(np.log(sums[k] / sums[0])), weights
        unit = self.estimates.problem.outcome_spread / self.totals.denominator
        weights[[0, k]] = -unit, unit
        return float(weights @ sums), weights

    def variance(
        self, weights: Floats, fit: int = 0, line: tuple[int, Floats] | None = None
    ) -> float:
        """The error of a weighted sum of predictions. A `line`'s own term is taken as known."""
        estimates, totals, wald = self.estimates, self.totals, self.estimates.together.sandwich
        gradient = weights @ totals.gradients[fit]
        if line is not None:
            gradient[line[0]] -= gradient @ line[1]
        variance = max(gradient @ view.covariance @ gradient for view in self._views)
        if totals.own_variance is not None and totals.own_cross is not None:
            shared = weights @ totals.own_cross[fit] @ estimates.together.inverse_hessian @ gradient
            variance += weights @ totals.own_variance[fit] @ weights + 2 * shared
        # A change in the scores moves the effect by minus this times that change.
        lever = np.linalg.lstsq(wald.totals.cross.T, gradient, rcond=None)[0]
        if totals.sd_gradients is not None and wald.totals.sd_cross is not None:
            assert estimates.fit.directions is not None
            direct, drift = weights @ totals.sd_gradients[fit], wald.totals.sd_cross[wald.joint]
            sd_variance = estimates.fit.directions.site_sd_variance
            variance += direct * (direct - 2 * lever @ drift) * sd_variance
        if totals.imputed is not None and wald.totals.scores is not None:
            # The imputations differ in their rows, as well as in their coefficients.
            rows = rubin.deviations(totals.imputed[:, fit]) @ weights
            coefficients = rubin.deviations(wald.totals.scores[:, wald.joint]) @ lever
            variance += rows @ (rows - 2 * coefficients)
        return max(float(variance), 0.0)

    @property
    def _views(self) -> list[Inference]:
        return self.estimates.views(self._own_terms - self.estimates.problem.first_slope)

    @property
    def _own_terms(self) -> Ints:
        first = self.estimates.problem.first_slope
        return np.intersect1d(self.covariate.terms + first, self.estimates.joint)


@dataclass(frozen=True)
class _Lines:
    """For an exposure with few events: the fits at the two limits of its likelihood interval.

    The delta method fails there, so those limits are standardised instead.
    """

    fits: Floats
    """The fit itself, then two for each such term."""
    lines: dict[str, tuple[int, Floats]]
    """Each term's place in a fit, and how all coefficients follow its own."""
    p_values: dict[str, float]

    @classmethod
    def of(
        cls, estimates: Estimates, profiles: Profiles, covariate: Covariate, pairs: list[Comparison]
    ) -> "_Lines":
        problem, joint = estimates.problem, estimates.joint
        beta, lines, p_values, moves = estimates.together.sandwich.estimate[joint], {}, {}, []
        for pair in pairs:
            terms = covariate.terms[profiles.difference(covariate, pair.low, pair.high) != 0]
            if len(terms) == 1 and "interval" in (row := estimates.table[terms[0]]):
                term = terms[0] + problem.first_slope
                at, unit = int(np.searchsorted(joint, term)), problem.units[term]
                line = (inverse := estimates.together.inverse_hessian)[at] / inverse[at, at]
                moves += [
                    line * (row[key] - row["estimate"]) / unit for key in ("ci_low", "ci_high")
                ]
                beta = beta + line * (row["estimate"] / unit - beta[at])
                lines[pair.name], p_values[pair.name] = (at, line), row["p_value"]
        return cls(np.array([beta, *(beta + move for move in moves)]), lines, p_values)

    def limits(self, predictions: _Predictions, name: str, measure: str, k: int) -> Json:
        """Each limit also carries the other coefficients' error, added in squares."""
        if name not in self.lines:
            return {}
        reach = ndtri((1 + predictions.estimates.problem.options.confidence) / 2)
        centre, first = predictions.value(measure, k)[0], 1 + 2 * list(self.lines).index(name)
        found = {}
        for key, fit, sign in (("ci_low", first, -1), ("ci_high", first + 1, 1)):
            value, weights = predictions.value(measure, k, fit)
            rest = predictions.variance(weights, fit, self.lines[name])
            found[key] = centre + sign * float(np.sqrt((value - centre) ** 2 + reach**2 * rest))
        return found | {"p_value": self.p_values[name], "interval": "likelihood"}
