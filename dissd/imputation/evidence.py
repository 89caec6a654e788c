"""What a row's outcome says of one of its columns, as a single predictor of that column.

A linear or binary outcome enters as it is. A count enters as its log ratio to the count expected
without the column, and under a robust loss the residual without the column is clipped. A Cox
model's event is such a count, whose expectation holds the site's cumulative hazard.
"""

from dataclasses import dataclass

import numpy as np

from dissd.imputation.equations import Equations
from dissd.imputation.gapped import GappedRows
from dissd.imputation.patients import Patients
from dissd.numerics.risk_sets import PartialLikelihood, RiskSets
from dissd.support.types import Floats, Ints

_PRIOR_COUNT = 10.0
_LARGEST_FRAILTY = 2.0
_CLIP = 3.0
_LARGEST_PREDICTOR = 30.0


@dataclass(frozen=True)
class Outcome:
    """The outcome of labelled rows, on the study's scale."""

    y: Floats
    offset: Floats | float = 0.0
    weights: Floats | None = None
    clusters: Ints | None = None
    risk_sets: RiskSets | None = None


class Evidence:
    def __init__(
        self, equations: Equations, rows: GappedRows, outcome: Outcome | None, model: Floats
    ) -> None:
        """`model` is a row of `Equations.outcome_model`."""
        self.y = np.zeros(len(rows)) if outcome is None else outcome.y
        self.kind = "outcome" if outcome is None else equations.evidence
        self.patients = Patients.of(rows, None if outcome is None else outcome.clusters)
        if outcome is None or self.kind == "outcome":
            return
        beta, (baseline, scale) = model[:-2].copy(), model[-2:]
        self.slopes = rows.effects @ beta[rows.varying]
        beta[rows.varying] = 0.0
        self.base = rows.x.right_product(beta[:, None])[:, 0] + outcome.offset + baseline
        eta = self.base + rows.features @ self.slopes
        if outcome.risk_sets is None:
            self.base += self._site_shift(eta)
        else:
            expected = PartialLikelihood.at(outcome.risk_sets, eta, None).expected
            self.base += np.log(np.maximum(expected, 1e-300)) - eta
        self.others = np.tile(self.slopes, (len(self.slopes), 1))
        """For each feature, the slopes without those of its own column."""
        for own in equations.features:
            self.others[own, own] = 0.0
        effects = ((self.slopes - self.others) ** 2).sum(axis=1)
        self.widths = np.sqrt(scale**2 + effects)
        """For each feature: a residual's spread, or the count that steadies a log ratio."""
        if self.kind == "count":
            self.widths = np.full(len(effects), _PRIOR_COUNT)
        if outcome.risk_sets is not None:
            # A single event moves a gamma frailty, whose variance is the column's, just so far.
            self.widths = 1 / np.clip(effects, 1 / _PRIOR_COUNT, _LARGEST_FRAILTY)

    def at(self, rows: Ints, features: Floats, feature: int) -> Floats:
        """For one feature at some rows, given all rows by features by imputations."""
        if self.kind == "outcome":
            return self.y[rows, None]
        active = np.flatnonzero(self.others[feature])
        eta = self.others[feature, active] @ features[rows[:, None], active] + self.base[rows, None]
        return self._form(self.y[rows, None], eta, self.widths[feature])

    def everywhere(self, features: Floats) -> Floats:
        """Imputations by rows by features, given the same, or an array that broadcasts to it."""
        found = self._by_row(features)
        if self.patients is None or not (constant := self.patients.is_constant).any():
            return found
        # All of a patient's outcomes bear on a value that the patient has only once.
        found, even = np.broadcast_to(found, features.shape).copy(), np.ones((len(self.y), 1))
        for own in found:
            own[:, constant] = self.patients.mean(own[:, constant], even)
        return found

    def _by_row(self, features: Floats) -> Floats:
        if self.kind == "outcome":
            return self.y[None, :, None]
        eta = features @ self.others.T + self.base[:, None]
        return self._form(self.y[:, None], eta, self.widths)

    def _form(self, y: Floats, eta: Floats, width: Floats) -> Floats:
        if self.kind == "count":
            expected = np.exp(np.minimum(eta, _LARGEST_PREDICTOR))
            return np.asarray(np.log((y + width) / (expected + width)) * (width / _PRIOR_COUNT))
        return np.asarray(np.clip((y - eta) / width, -_CLIP, _CLIP))

    def _site_shift(self, eta: Floats) -> float:
        """A site's own baseline, shrunk where it has little to go on."""
        if self.kind == "count":
            expected = np.exp(np.minimum(eta, _LARGEST_PREDICTOR)).sum()
            return float(np.log((self.y.sum() + _PRIOR_COUNT) / (expected + _PRIOR_COUNT)))
        return float(np.median(self.y - eta)) * len(eta) / (len(eta) + 10) if len(eta) else 0.0
