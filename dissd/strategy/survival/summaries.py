"""The median, the restricted mean and the log-rank test.

The first two come from the published curve alone, with a constant hazard between its times.
"""

import math

import numpy as np
from scipy.special import chdtrc, exprel

from dissd.numerics.wald import wald_row
from dissd.protocol.options import Options
from dissd.support.types import Floats, Json

_LARGEST_FALL = 0.25
"""Where a curve falls by more between two of its times, too little is known of its course."""
_LEAST_AT_RISK = 10
"""In each group, at a horizon that the user did not choose."""


def log_rank(totals: Floats | None) -> Json:
    """The record's key, if the groups were ever at risk together."""
    if totals is None or not (varies := np.diag(totals[1:]) > 1e-9).any():
        return {}
    score, variance = totals[0, varies], totals[1:][np.ix_(varies, varies)]
    solution, _, df, _ = np.linalg.lstsq(variance, score, rcond=1e-9)
    statistic = max(float(solution @ score), 0.0)
    return {
        "log_rank": {"statistic": statistic, "df": int(df), "p_value": float(chdtrc(df, statistic))}
    }


def with_summaries(options: Options, table: Json) -> Json:
    """The record's `kaplan_meier`, with what its curves are fine enough to tell."""
    times, curves = np.array(table["times"]), [dict(curve) for curve in table["curves"]]
    for curve in curves:
        if median := _median(times, curve):
            curve["median"] = median
    if (last := _horizon(options, times, curves)) is None:
        return table | {"curves": curves}
    means = [_restricted_mean(times[: last + 1], curve) for curve in curves]
    for k, (curve, (mean, se)) in enumerate(zip(curves, means, strict=True)):
        curve["restricted_mean"] = wald_row(mean, se, np.inf, options.confidence)
        del curve["restricted_mean"]["p_value"]
        if k:
            apart = mean - means[0][0], math.hypot(se, means[0][1])
            curve["restricted_mean_difference"] = wald_row(*apart, np.inf, options.confidence)
    return table | {"curves": curves, "horizon": float(times[last])}


def _median(times: Floats, curve: Json) -> Json | None:
    """With Brookmeyer and Crowley's interval. A time that was not reached is None."""
    survival, found = np.array(curve["survival"], np.float64), dict[str, float | None]()
    for key, line in (("estimate", "survival"), ("ci_low", "ci_low"), ("ci_high", "ci_high")):
        heights = np.where(survival == 1, 1.0, np.array(curve[line], np.float64))
        if not (is_below := heights <= 0.5).any():
            found[key] = None
            continue
        at = int(is_below.argmax())
        if key == "estimate" and survival[at - 1] - survival[at] > _LARGEST_FALL:
            return None
        above, below = np.log(np.maximum(heights[at - 1 : at + 1], 1e-3))
        share = (above - math.log(0.5)) / (above - below)
        found[key] = float(times[at - 1] + share * (times[at] - times[at - 1]))
    return found


def _horizon(options: Options, times: Floats, curves: list[Json]) -> int | None:
    """The user's last landmark that all curves reach, or else their last time with enough rows."""
    survival, at_risk = (
        np.array([c[key] for c in curves], np.float64) for key in ("survival", "at_risk")
    )
    is_known = np.cumprod(
        (survival[:, 1:] > 0) & (-np.diff(survival) <= _LARGEST_FALL), axis=1
    ).all(axis=0)
    for wanted in (np.isin(times, options.time_grid), at_risk.min(axis=0) >= _LEAST_AT_RISK):
        if not times[0] and (able := is_known & wanted[1:]).any():
            return int(np.flatnonzero(able)[-1]) + 1
    return None


def _restricted_mean(times: Floats, curve: Json) -> tuple[float, float]:
    survival, se = (np.array(curve[key][: len(times)], np.float64) for key in ("survival", "se"))
    areas = np.diff(times) * survival[:-1] * exprel(np.diff(np.log(survival)))
    # An interval's hazard lowers all of the later area, and half of its own.
    later = np.cumsum(areas[::-1])[::-1] - areas / 2
    variances = np.diff(np.where(survival == 1, 0.0, se / survival) ** 2)
    return float(areas.sum()), math.sqrt(max(later**2 @ variances, 0.0))
