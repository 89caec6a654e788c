"""The estimators, as functions of the sites' totals, with errors from the stacked sandwich."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.optimize import brentq

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import (
    LOG_HAZARD_RATIOS,
    PLAIN_PARTS,
    Parts,
    Scores,
    ScoreTotals,
)
from dissd.strategy.compare.models import Fitted
from dissd.strategy.inference.rubin import deviations
from dissd.support.types import Floats, Json

_STEP = 1e-30
"""Of the complex-step derivative, which is exact."""
_Solved = tuple[Floats, Floats, Floats | None]
"""The effects, their derivatives in the parts, and the means."""


@dataclass(frozen=True)
class Estimates:
    """One outcome's effects: by estimator, a difference and a log ratio, or a log hazard ratio."""

    values: Floats
    variances: Floats
    df: Floats
    means: Floats | None
    """Estimators by arms. A time to an event has none."""
    events: Floats

    @property
    def is_timed(self) -> bool:
        return self.means is None

    def measure(self, name: str, estimator: int) -> tuple[float, float, float] | None:
        """The estimate, its error and its degrees of freedom, if it has them."""
        at = estimator if self.is_timed else 2 * estimator + (name == "log_ratio")
        is_infinite = name != "difference" and self.events.min() < 0.5
        if is_infinite or not (np.isfinite(self.values[at]) and self.variances[at] > 0):
            return None
        return float(self.values[at]), float(np.sqrt(self.variances[at])), float(self.df[at])


@dataclass(frozen=True)
class Estimation:
    fields: Json
    """Those of a `Weighted` request."""
    propensity: Fitted
    outcome: Fitted | None
    controls: list[str]
    units: tuple[float, float] = (0.0, 1.0)
    """The centre and the spread by which the sites standardise the outcome."""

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
        *solved, means = zip(*map(solve, totals.parts[kept]), strict=True)
        values, mixes = map(np.array, solved)
        # In units of a row, since secure sums would lose the fourth power of one over the rows.
        sizes = np.abs(mixes).max(axis=2)
        models = [model for model in (self.propensity, self.outcome) if model]
        remaining = replace(self, controls=[self.controls[k] for k in kept if self.controls])
        asked = Scores(
            **remaining._fields,
            mixes=mixes / np.maximum(sizes, 1e-300)[:, :, None],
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
        variances, df = _variances(scores)
        return {
            k: Estimates(
                values[at], (variances * sizes**2)[at], df[at], means[at], totals.events[k]
            )
            for at, k in enumerate(kept.tolist())
        }

    def _means(self, parts: Floats) -> _Solved:
        """A control needs only the weighted estimator."""
        each = parts[:, None] + 1j * _STEP * np.eye(len(parts))
        means = [each[0:2] / each[2:4], each[4:6] / each[6:8]][bool(self.controls) :]
        if self.outcome:
            predictions, residuals, size = np.split(each[PLAIN_PARTS:], [2, 4])
            # A net's weights need not add up to the population, so they are scaled to it.
            is_exact = self.propensity.hessian is not None and self.outcome.hessian is not None
            means.append(predictions / size + residuals / (size if is_exact else each[6:8]))
        arms = self.units[0] + self.units[1] * np.array(means)
        has_ratio = arms.real.min(axis=1) > 0
        logs = np.log(np.where(has_ratio[:, None], arms, 1.0))
        found = np.diff([arms, logs], axis=2)[:, :, 0].swapaxes(0, 1).reshape(-1, len(parts))
        return found[:, 0].real, found.imag / _STEP, arms[:, :, 0].real


def _variances(scores: ScoreTotals) -> tuple[Floats, Floats]:
    """By Rubin's rules, with Satterthwaite's degrees of freedom: a variance that rests on a few
    heavy weights, or on a few imputations, is itself uncertain."""
    between = (deviations(scores.totals) ** 2).sum(axis=0)
    variances = np.diagonal(scores.products, axis1=1, axis2=2) + between
    doubt = scores.fourth_powers / 2 + between**2 / max(len(scores.totals) - 1, 1)
    return variances, np.maximum(variances**2 / np.maximum(doubt, 1e-300), 1.0)


def _log_hazard_ratios(scores: Floats) -> _Solved:
    """The roots of the crude and the weighted score, and one over the information at each."""
    roots, mixes = np.full(len(scores), np.nan), np.zeros((len(scores),) * 2)
    for k, values in enumerate(scores):
        score = Chebyshev.fit(LOG_HAZARD_RATIOS, values, len(values) - 1)
        if values[0] > 1e-9 > -1e-9 > values[-1]:
            roots[k] = brentq(score, *LOG_HAZARD_RATIOS[[0, -1]], xtol=1e-13)
            mixes[k, k] = -1 / score.deriv()(roots[k])
    return roots, mixes, None
