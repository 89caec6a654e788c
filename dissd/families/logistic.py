"""Logistic regression for an outcome of 0 or 1."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from dissd.families.family import BinaryFamily
from dissd.families.loss import LinkedLoss
from dissd.support.types import Floats


@dataclass(frozen=True)
class Logistic(LinkedLoss):
    name = "logistic"

    def mean(self, eta: Floats) -> Floats:
        return np.asarray(expit(eta))

    def link(self, mean: float) -> float:
        return float(logit(mean))

    def value(self, eta: Floats, y: Floats) -> Floats:
        return np.asarray(np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0.0) - y * eta))

    def exact_curvature(self, eta: Floats, y: Floats) -> Floats:
        odds = np.exp(-np.abs(eta))  # Of the rarer outcome: the other rounds to 1 too early.
        return np.asarray(odds / (1 + odds) ** 2)

    def with_pseudo_data(
        self, y: Floats, weights: Floats, leverage: Floats
    ) -> tuple[Floats, Floats]:
        """Each row gains half its leverage in events, and as much in rows without the event."""
        return (weights * y + leverage / 2) / (weights + leverage), weights + leverage

    def has_finite_intercept(self, y: Floats) -> bool:
        return bool(0 < y.sum() < len(y))


class LogisticFamily(BinaryFamily):
    name = adjective = "logistic"
    loss_type = Logistic
    ratio = "Odds ratio"
    baseline = "Log odds"
    response_text = "1 / (1 + exp(-η))"
    options = ("event",)
    has_incidental_bias = True

    def dispersion(self, estimated: float) -> float:
        return 1.0

    def informative_rows(self, rows: int, weight: float, psi_squares: float) -> float:
        return weight
