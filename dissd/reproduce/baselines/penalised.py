"""A mean loss plus tilt·β plus λ|β|₁, minimised by skglm's coordinate descent."""

from typing import Any

import numpy as np
from numba import float64
from skglm import datafits
from skglm.penalties import BasePenalty
from skglm.solvers import AndersonCD

from dissd.families import Huber, Logistic, Loss
from dissd.reproduce.baselines.common import Task
from dissd.reproduce.draws import Sample
from dissd.support.types import Flags, Floats, Ints

_PATH_RATIO, _PATH_LENGTH = 0.8, 40
_PATIENCE = 2
"""How many λ in a row may fail to improve on the best before the search ends."""


class _TiltedL1(BasePenalty):  # type: ignore[misc]
    """skglm's interface for a penalty. The linear term rides along with the ℓ1 norm."""

    def __init__(self, alpha: float, tilt: Floats) -> None:
        self.alpha = alpha
        self.tilt = tilt

    def get_spec(self) -> tuple[tuple[str, Any], ...]:
        return (("alpha", float64), ("tilt", float64[:]))

    def params_to_dict(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "tilt": self.tilt}

    def value(self, w: Floats) -> float:
        return float(np.sum(self.alpha * np.abs(w) + self.tilt * w))

    def prox_1d(self, value: float, stepsize: float, j: int) -> float:
        shifted = value - stepsize * self.tilt[j]
        return float(np.sign(shifted) * max(abs(shifted) - stepsize * self.alpha, 0.0))

    def subdiff_distance(self, w: Floats, grad: Floats, ws: Ints) -> Floats:
        psi = grad + self.tilt[ws]
        at_zero = np.maximum(np.abs(psi) - self.alpha, 0.0)
        return np.where(w[ws] == 0, at_zero, np.abs(psi + self.alpha * np.sign(w[ws])))

    def is_penalized(self, n_features: int) -> Flags:
        return np.ones(n_features, dtype=np.bool_)

    def generalized_support(self, w: Floats) -> Flags:
        return np.not_equal(w, 0)


def minimise(
    loss: Loss,
    rows: Sample,
    penalty: float,
    *,
    tilt: Floats | None = None,
    start: Floats | None = None,
    tolerance: float = 1e-2,
    epochs: int = 100,
) -> Floats | None:
    """The minimiser, to `tolerance` times λ in its optimality conditions.

    None if the solver does not get there, as happens when the tilt makes the problem unbounded.
    """
    x, y = np.asfortranarray(rows[0]), rows[1]
    beta = np.zeros(x.shape[1]) if start is None else start.copy()
    datafit = datafits.Huber(loss.delta) if isinstance(loss, Huber) else datafits.Quadratic()
    if isinstance(loss, Logistic):
        datafit, y = datafits.Logistic(), 2 * y - 1
    solver = AndersonCD(
        max_iter=10, max_epochs=epochs, tol=tolerance * penalty, fit_intercept=False
    )
    charge = _TiltedL1(penalty, np.zeros_like(beta) if tilt is None else tilt)
    with np.errstate(all="ignore"):
        beta, _, violation = solver.solve(x, y, datafit, charge, beta, x @ beta)
    return beta if violation <= solver.tol else None


def best_penalty(task: Task, rows: Sample, tilt: Floats | None = None) -> tuple[float, Floats]:
    """The λ whose minimiser does best on the validation rows, and that minimiser."""
    rows, beta = (np.asfortranarray(rows[0]), rows[1]), np.zeros(rows[0].shape[1])
    largest = float(np.abs(task.gradient(beta, [rows]) + (0 if tilt is None else tilt)).max())
    best, best_score, worse = (largest, beta), task.score(beta), 0
    for penalty in largest * _PATH_RATIO ** np.arange(1, _PATH_LENGTH):
        found = minimise(task.loss, rows, float(penalty), tilt=tilt, start=beta)
        if found is None:
            break
        beta, score, worse = found, task.score(found), worse + 1
        if score < best_score:
            best, best_score, worse = (float(penalty), beta), score, 0
        if worse > _PATIENCE:
            break
    return best
