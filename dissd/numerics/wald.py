"""Intervals and p-values from estimates and standard errors."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from dissd.support.types import Floats, Json

COLUMNS = ("estimate", "se", "ci_low", "ci_high", "p_value")


def wald(estimate: Floats, se: Floats, df: Floats, confidence: float) -> dict[str, Floats]:
    """The columns of a coefficient table. A standard error of zero gives no interval."""
    se = np.where(se > 0, se, np.nan)
    z, tail = np.abs(estimate) / se, (1 + confidence) / 2
    reach, p_value = np.full(len(se), ndtri(tail)), 2 * ndtr(-z)
    finite = np.isfinite(df)
    distinct, which = np.unique(df[finite], return_inverse=True)
    reach[finite] = stdtrit(distinct, tail)[which]
    p_value[finite] = 2 * stdtr(df[finite], -z[finite])
    values = (estimate, se, estimate - reach * se, estimate + reach * se, p_value)
    return dict(zip(COLUMNS, values, strict=True))


def wald_row(estimate: float, se: float, df: float, confidence: float) -> Json:
    columns = wald(np.array([estimate]), np.array([se]), np.array([float(df)]), confidence)
    return {name: numbers(values)[0] for name, values in columns.items()}


def adjusted(p_values: Floats, method: str) -> Floats:
    """Holm's or Benjamini and Hochberg's adjustment, over the p-values that exist."""
    order = np.argsort(p_values, kind="stable")[: np.isfinite(p_values).sum()]
    count, ranks = len(order), np.arange(1, len(order) + 1)
    if method == "none":
        return p_values
    if method == "holm":
        ordered = np.maximum.accumulate(p_values[order] * (count + 1 - ranks))
    else:
        ordered = np.minimum.accumulate((p_values[order] * count / ranks)[::-1])[::-1]
    result = np.full(len(p_values), np.nan)
    result[order] = np.minimum(ordered, 1.0)
    return result


def numbers(values: Floats) -> list[float | None]:
    """Values for JSON, which has no NaN."""
    finite = np.isfinite(values).tolist()
    return [value if ok else None for value, ok in zip(values.tolist(), finite, strict=True)]
