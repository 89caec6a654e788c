"""The estimators, as functions of the sites' totals, with errors from the stacked sandwich."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.optimize import brentq

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import LOG_HAZARD_RATIOS, PLAIN_PARTS, Parts, Scores
from dissd.strategy.compare.models import Fitted
from dissd.strategy.inference.rubin import deviations
from dissd.support.types import Floats, Json

_STEP = 1e-30
"""Of the complex-step derivative, which is exact."""


@dataclass(frozen=True)
class Estimates:
    """One outcome's means, by estimator and then by arm; or each estimator's log hazard ratio."""

    values: Floats
    covariance: Floats
    between: Floats
    """The part of the covariance that lies between imputations."""
    imputations: int
    events: Floats
    is_timed: bool

    def measure(self, name: str, estimator: int) -> tuple[float, float, float] | None:
        """The estimate, its error and its degrees of freedom, if it has them."""
        slope, arms = np.zeros(len(self.values)), slice(2 * estimator, 2 * estimator + 2)
        if self.is_timed:
            value, slope[estimator] = self.values[estimator], 1.0
        elif name == "difference":
            value, slope[arms] = np.diff(self.values[arms])[0], (-1.0, 1.0)
        elif self.values[arms].min() > 0 and self.events.min() > 0.5:
            value = np.diff(np.log(self.values[arms]))[0]
            slope[arms] = (-1.0, 1.0) / self.values[arms]
        else:
            return None
        if not np.isfinite(value) or not (variance := slope @ self.covariance @ slope) > 0:
            return None
        share = slope @ self.between @ slope / variance
        df = (self.imputations - 1) / share**2 if share > 1e-6 else np.inf
        return float(value), float(np.sqrt(variance)), float(df)


@dataclass(frozen=True)
class Estimation:
    fields: Json
    """Those of a `Weighted` request."""
    propensity: Fitted
    outcome: Fitted | None
    controls: list[str]

    @property
    def _fields(self) -> Json:
        model = {"outcome_terms": np.zeros(0, np.int64), "controls": self.controls}
        if self.outcome:
            model |= {"outcome_terms": self.outcome.terms, "outcome_betas": self.outcome.betas}
        return self.fields | model

    def run(self, least_events: int, label: str) -> Procedure[dict[int, Estimates]]:
        """By position. An outcome with too few events in an arm is left out, and not asked about
        again: the derivatives of its sums would be those few patients' terms."""
        query = Parts(**self._fields)
        totals = yield from query.ask(label)
        kept = np.flatnonzero(totals.events.min(axis=1) > least_events - 0.5)
        if not len(kept):
            return {}
        solve = _log_hazard_ratios if query.is_timed else self._means
        values, mixes = map(np.array, zip(*map(solve, totals.parts[kept]), strict=True))
        models = [model for model in (self.propensity, self.outcome) if model]
        remaining = replace(self, controls=[self.controls[k] for k in kept if self.controls])
        asked = Scores(
            **remaining._fields,
            mixes=mixes,
            log_hazard_ratios=np.nan_to_num(values) if query.is_timed else None,
            derivatives=any(model.hessian is not None for model in models),
        )
        scores = yield from asked.ask(f"{label}: errors")
        if asked.derivatives:
            scores = yield from replace(
                asked,
                derivatives=False,
                propensity_directions=self.propensity.directions(scores.by_propensity),
                outcome_directions=models[-1].directions(scores.by_outcome),
            ).ask(f"{label}: errors that allow for the models")
        found = {}
        for at, k in enumerate(kept.tolist()):
            apart = deviations(scores.totals[:, at])
            found[k] = Estimates(
                values[at],
                scores.products[at] + apart.T @ apart,
                apart.T @ apart,
                len(apart),
                totals.events[k],
                query.is_timed,
            )
        return found

    def _means(self, parts: Floats) -> tuple[Floats, Floats]:
        """The means and their derivatives in the parts. A control needs only the weighted ones."""
        each = parts[:, None] + 1j * _STEP * np.eye(len(parts))
        means = [each[0:2] / each[2:4], each[4:6] / each[6:8]][bool(self.controls) :]
        if self.outcome:
            predictions, residuals, size = np.split(each[PLAIN_PARTS:], [2, 4])
            # A net's weights need not add up to the population, so they are scaled to it.
            is_exact = self.propensity.hessian is not None and self.outcome.hessian is not None
            means.append(predictions / size + residuals / (size if is_exact else each[6:8]))
        found = np.vstack(means)
        return found[:, 0].real, found.imag / _STEP


def _log_hazard_ratios(scores: Floats) -> tuple[Floats, Floats]:
    """The roots of the crude and the weighted score, and one over the information at each."""
    roots, mixes = np.full(len(scores), np.nan), np.zeros((len(scores),) * 2)
    for k, values in enumerate(scores):
        score = Chebyshev.fit(LOG_HAZARD_RATIOS, values, len(values) - 1)
        if values[0] > 1e-9 > -1e-9 > values[-1]:
            roots[k] = brentq(score, *LOG_HAZARD_RATIOS[[0, -1]], xtol=1e-13)
            mixes[k, k] = -1 / score.deriv()(roots[k])
    return roots, mixes
