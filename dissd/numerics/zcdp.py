"""Zero-concentrated differential privacy (zCDP), in which the costs ρ of all releases add up.

A cost is a whole number of `UNIT`s, so that a ledger adds costs without rounding. The conversion
to (ε, δ) is that of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy".
"""

import math

import numpy as np

from dissd.support.types import Floats

UNIT = 1e-12
USUAL_DELTA = 1e-6
EPSILONS, DELTAS = (0.01, 100.0), (1e-12, 0.01)
"""The least and the most that a study or a policy may name."""

_ORDERS = 1 + np.geomspace(0.01, 100_000, 10_000)
"""Rényi orders. Each gives a valid bound, so a finite grid errs on the safe side."""


def cost_for(epsilon: float, delta: float) -> int:
    """The largest cost that gives (ε, δ)."""
    return math.floor(float(np.max((epsilon - _overhead(delta)) / _ORDERS)) / UNIT)


def epsilon_for(cost: int, delta: float) -> float:
    """The ε that a cost amounts to."""
    return max(float(np.min(cost * UNIT * _ORDERS + _overhead(delta))), 0.0) if cost > 0 else 0.0


def noise_variance(cost: float) -> float:
    """The variance of the Gaussian noise at which a sum of sensitivity 1 has this cost."""
    return 1 / (2 * cost * UNIT)


def _overhead(delta: float) -> Floats:
    return np.asarray(np.log1p(-1 / _ORDERS) - np.log(delta * _ORDERS) / (_ORDERS - 1))
