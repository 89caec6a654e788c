"""How a measure varies between sites: a random-effects meta-analysis of their own figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri, stdtrit

from dissd.numerics.roots import bisect
from dissd.support.types import Floats, Json
from dissd.validation.figures import ENDS

_LEAST_SITES = 4
_SCALES: dict[str, tuple[Any, Any]] = {
    "auc": (logit, expit),
    "calibration_slope": (np.positive, np.positive),
    "observed_over_expected": (np.log, np.exp),
}
"""To the scale on which its interval is symmetric, and back."""


def between_sites(rows: Sequence[Json], confidence: float) -> Json:
    """Each measure's range, Paule and Mandel's SD on its scale, and where a new site's may lie."""
    found, tail = {}, (1 + confidence) / 2
    for name, (there, back) in _SCALES.items():
        table = np.array([[row.get(name + end) for end in ENDS] for row in rows], np.float64)
        with np.errstate(all="ignore"):
            values, low, high = there(table.reshape(-1, len(ENDS)).T)
            told = np.isfinite(values + low + high) & (high > low)
        if (sites := int(told.sum())) < _LEAST_SITES:
            continue
        values, variances = values[told], ((high - low)[told] / 2 / ndtri(tail)) ** 2
        between = _paule_mandel(values, variances)
        weights = 1 / (variances + between)
        reach = stdtrit(sites - 2, tail) * np.sqrt(between + 1 / weights.sum())
        mean = np.average(values, weights=weights)
        ends = back(np.array([values.min(), values.max(), mean - reach, mean + reach])).tolist()
        found[name] = {"sites": sites, "sd": between**0.5} | dict(
            zip(("least", "most", "low", "high"), ends, strict=True)
        )
    return found


def _paule_mandel(values: Floats, variances: Floats) -> float:
    """The variance between sites at which Cochran's Q is what chance would make it."""

    def shortfall(between: Floats) -> Floats:
        weights = 1 / (variances + between)
        return np.asarray(
            len(values) - 1 - weights @ (values - np.average(values, weights=weights)) ** 2
        )

    none = np.zeros(())
    return (
        0.0 if shortfall(none) >= 0 else float(bisect(shortfall, none, none + values.var(ddof=1)))
    )
