"""The measures of performance and their intervals, by the delta method on the totals."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.special import expit, logit, stdtrit

from dissd.support.types import Floats, Json
from dissd.validation.sums import GROUP_SUMS, Outcome, Sums, guarded

MEASURES = (
    *("auc", "auc_within_sites", "brier", "r_squared", "rmse"),
    *("calibration_slope", "observed_over_expected", "mean_error"),
)
ENDS = ("", "_low", "_high")

Scale = Literal["plain", "log", "logit"]
Estimate = tuple[float, Floats]
"""A value, and its gradient in the totals of the features."""

_LEAST_UNITS = 2.5
"""There is no interval from fewer patients, or events, than this."""
_CLEAR_OF_ZERO = 4.0
"""A ratio of means is given only where each lies so many standard errors above zero."""


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What the figures depend on, besides the rows."""

    outcome: Outcome
    within_sites: bool
    """Whether the model's slopes are those within sites."""
    has_baseline: bool
    """If not, each site's baseline is fitted there."""
    confidence: float
    centre: float = 0.0
    spread: float = 1.0
    """With the centre, it turns the standardised outcome into the user's units."""
    predicts_centre: bool = True
    """False for a quantile other than the median, which squared errors cannot judge."""
    noise_share: float = 0.0
    """Where each site's rows are in the others' models: the share of a model that is noise."""
    cuts: Mapping[float, float] = field(default_factory=dict)
    """For predicted risks: each threshold, and the linear predictor that reaches it."""
    has_exact_groups: bool = True
    """False where each site moves the rows of its own small groups into others."""


@dataclass(frozen=True)
class Figures:
    setting: Setting
    sums: Sums
    slope: Estimate | None
    is_binned: bool
    """Whether pairs of rows from different sites count."""
    knows_level: bool = True

    def table(self) -> Floats:
        """For each of `MEASURES`, the estimate and the ends of its interval. NaN is none."""
        with np.errstate(all="ignore"):
            found = dict(self._discrimination()) | dict(self._errors()) | dict(self._calibration())
        return np.array([found.get(name, np.full(3, np.nan)) for name in MEASURES])

    def points(self, groups: Floats) -> list[Json]:
        """The points of the calibration plot, in the user's units."""
        scales: dict[str, Scale] = {"binary": "logit", "number": "plain"}
        scale, points = scales.get(self.setting.outcome, "log"), []
        for column in groups.T.tolist():
            own = dict(zip(GROUP_SUMS, column, strict=True))
            observed, expected = own["observed"] / own["weight"], own["expected"] / own["weight"]
            error, units = observed - expected, max(own["patients"], 2.0)
            squares = own["error_squared"] - 2 * error * own["error_by_weight"]
            squares = max(squares + error**2 * own["weight_squared"], 0.0) * units / (units - 1)
            with np.errstate(all="ignore"):
                ends = self._ends(observed, np.sqrt(squares) / own["weight"], scale, units)
            values = self.setting.centre + self.setting.spread * np.r_[expected, ends]
            keys = ("expected", *(f"observed{end}" for end in ENDS))
            points.append({"n": round(own["rows"]), **named(keys, values)})
        return points

    def _discrimination(self) -> Iterator[tuple[str, Floats]]:
        sums = self.sums
        if self.setting.outcome not in ("binary", "survival"):
            return
        # Each pair is counted at both of its rows, and a row's influence is that on all its pairs.
        value, gradient = self._ratio("site_concordant", "site_pairs")
        within = self._of_slopes((value, 2 * gradient), "logit")
        if self.setting.within_sites or not self.is_binned or sums["sites"] < 1.5:
            yield "auc", within
            return
        events = np.float64(sums["y"])
        pairs = events * (sums["weight"] - events)
        auc = float(np.clip((sums["rank"] - events**2 / 2) / pairs, 0.0, 1.0))
        gradient = (sums.pick("concordant") - auc * sums.pick("pairs")) / pairs
        yield "auc", self._of_slopes((auc, gradient), "logit")
        yield "auc_within_sites", within

    def _errors(self) -> Iterator[tuple[str, Floats]]:
        sums, setting = self.sums, self.setting
        if not (setting.predicts_centre and sums["error_weight"] > 1e-9):
            return
        squares = self._interval(self._ratio("error_squared", "error_weight"), "log")
        if setting.outcome in ("binary", "survival"):
            yield "brier", np.minimum(squares, max(squares[0], 1.0))
            return
        yield "rmse", setting.spread * np.sqrt(squares)
        mean = sums["y"] / sums["weight"]
        about = sums.pick("y_squared") - 2 * mean * sums.pick("y") + mean**2 * sums.pick("weight")
        about = sums.pick("site_error_squared") if setting.within_sites else about
        if about @ sums.features > 1e-12 * sums["y_squared"]:
            unexplained = self._of_slopes(self._quotient(sums.pick("error_squared"), about), "log")
            yield "r_squared", 1 - unexplained[[0, 2, 1]]

    def _calibration(self) -> Iterator[tuple[str, Floats]]:
        sums, setting = self.sums, self.setting
        if self.slope is not None:
            yield "calibration_slope", self._of_slopes(self.slope, "plain")
        if not (setting.has_baseline and self.knows_level):
            return  # A site's own baseline makes its totals agree.
        weight = sums.pick("weight")
        observed, expected = (
            setting.centre * weight + setting.spread * sums.pick(name)
            for name in ("observed", "expected")
        )
        if setting.outcome == "number":
            yield "mean_error", self._interval(self._quotient(observed - expected, weight), "plain")
            means = (self._quotient(part, weight) for part in (observed, expected))
            if any(mean <= _CLEAR_OF_ZERO * sums.variance(own) ** 0.5 for mean, own in means):
                return
        yield "observed_over_expected", self._interval(self._quotient(observed, expected), "log")

    def _ratio(self, above: str, below: str) -> Estimate:
        return self._quotient(self.sums.pick(above), self.sums.pick(below))

    def _quotient(self, above: Floats, below: Floats) -> Estimate:
        """The quotient of two linear combinations of the totals."""
        divisor = below @ self.sums.features
        value = float(above @ self.sums.features / divisor)
        return value, (above - value * below) / divisor

    def _of_slopes(self, estimate: Estimate, scale: Scale) -> Floats:
        """The interval of a measure that rests on how the model's slopes agree with the rows.

        Two sites that agree by chance flatter each other's model, and so count twice. The sites'
        errors then have a covariance as large as the part of their variance that is due to noise.
        """
        value, gradient = estimate
        return self._interval((value, gradient * np.sqrt(1 + self.setting.noise_share)), scale)

    def _interval(self, estimate: Estimate, scale: Scale) -> Floats:
        value, gradient = estimate
        # A variance is only as well known as the rarer side of the outcome allows.
        units = float(self.sums.scalars[guarded(self.setting.outcome)].min())
        return self._ends(value, self.sums.variance(gradient) ** 0.5, scale, units)

    def _ends(self, value: float, se: float, scale: Scale, units: float) -> Floats:
        """The value, and an interval that is symmetric on the scale."""
        reach = stdtrit(units - 1, (1 + self.setting.confidence) / 2) * np.array([-se, se])
        if units < _LEAST_UNITS or not se > 1e-7 * abs(value):
            reach *= np.nan
        if scale == "logit":
            return np.asarray(np.r_[value, expit(logit(value) + reach / (value * (1 - value)))])
        ends = value * np.exp(reach / value) if scale == "log" else value + reach
        return np.asarray(np.r_[value, ends])


def named(keys: tuple[str, ...], values: Floats) -> Json:
    """For JSON, which has no NaN."""
    pairs = zip(keys, values.ravel().tolist(), strict=True)
    return {key: value if np.isfinite(value) else None for key, value in pairs}
