"""The checks that must pass before any effect is asked for. None of them shows the effect."""

import math

import numpy as np
from scipy.special import ndtri

from dissd.results.compare.record import EQUIPOISE
from dissd.strategy.compare.choices import Choices
from dissd.support.types import Floats, Json

LOG_RATIO_PER_SD = 0.91
"""A difference in means as a risk ratio, by VanderWeele and Ding's rule for the E-value."""
_DETECTABLE = float(ndtri(0.975) + ndtri(0.8))
"""Standard errors that a test at 5% finds with 80% power."""


def balance(choices: Choices, differences: Floats, rows: Floats) -> Json:
    """It fails if some term is beyond the limit by more than chance explains, over all terms."""
    largest, limit = float(np.abs(differences).max(initial=0)), choices.most_imbalance
    allowance = float(-ndtri(0.025 / max(len(differences), 1)) * np.sqrt((1 / rows).sum()))
    return _row("balance", largest, limit, largest <= limit + allowance) | {"allowance": allowance}


def equipoise(choices: Choices, histogram: Floats, rows: Floats) -> Json:
    share = float(histogram[:, EQUIPOISE].sum() / rows.sum())
    return _row("equipoise", share, choices.least_equipoise, share >= choices.least_equipoise)


def detectable_ratio(choices: Choices, sizes: Floats, relative_sd: float) -> Json:
    """`relative_sd` is a row's standard deviation on the scale of the log ratio."""
    reach = _DETECTABLE * relative_sd * math.sqrt((1 / np.maximum(sizes, 1e-9)).sum())
    value, limit = math.exp(min(reach, 100.0)), choices.most_detectable_ratio
    return _row("detectable_ratio", value, limit, value <= limit)


def systematic_error(choices: Choices, value: float | None) -> Json:
    limit = choices.most_systematic_error
    return _row("systematic_error", value, limit, value is not None and value <= limit)


def _row(name: str, value: float | None, limit: float, passed: bool) -> Json:
    return {"name": name, "value": value, "limit": limit, "passed": bool(passed)}
