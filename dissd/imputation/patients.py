"""Gaps in the rows of one patient, which are not independent of each other.

A column that is constant within patients is drawn once for each. Any other follows its patient:
its residuals share a random intercept, whose share of their variance each site measures.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dissd.imputation.gapped import GappedRows
from dissd.numerics.matrix.dense import by_cluster
from dissd.support.types import Flags, Floats, Ints

_MOST_CORRELATION = 0.99


@dataclass(frozen=True)
class Following:
    """What the observed residuals say of each patient. Arrays are rows by features by draws."""

    shift: Floats
    """The expected residual of a gap."""
    shared: Floats
    """The standard deviation of the part of it that a patient's gaps share, relative to one."""
    own: Floats


@dataclass(frozen=True)
class Patients:
    rows: GappedRows
    of_row: Ints

    @classmethod
    def of(cls, rows: GappedRows, clusters: Ints | None) -> "Patients | None":
        """None if no patient has a second row."""
        if clusters is None or len(clusters) == clusters.max(initial=-1) + 1:
            return None
        return cls(rows, clusters)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """For each row, the weighted mean of rows by k values over its patient's rows."""
        total = np.maximum(self._summing @ weights, 1e-300)
        return np.asarray((self._summing @ (weights * values) / total)[self.of_row])

    @cached_property
    def known(self) -> Floats:
        """Rows by features: the mean of the patient's observed values, or NaN without any."""
        means = self.mean(self.rows.features, self._seen)
        return np.where((self._summing @ self._seen)[self.of_row] > 0, means, np.nan)

    @cached_property
    def is_constant(self) -> Flags:
        """For each feature: whether no patient here has two values of its column."""
        varies = (self._seen * np.abs(np.nan_to_num(self.rows.features - self.known)) > 1e-9).any(
            axis=0
        )
        owner = self._owner
        return np.asarray(np.bincount(owner, varies)[owner] == 0)

    def following(self, residuals: Floats, is_fitted: Floats) -> Following:
        """`residuals` are draws by rows by features, and count where `is_fitted` is 1."""
        count = self._summing @ is_fitted
        totals = np.array([self._summing @ (own * is_fitted) for own in residuals])
        squares = (residuals**2 * is_fitted).sum(axis=1)
        pairs = np.maximum((count * (count - 1)).sum(axis=0), 1.0)
        covariance = ((totals**2).sum(axis=1) - squares) / pairs
        correlation = covariance * is_fitted.sum(axis=0) / np.maximum(squares, 1e-300)
        correlation = np.clip(correlation, 0.0, _MOST_CORRELATION)[:, None, :]
        gain = correlation / (1 + (count - 1) * correlation)
        parts = (
            gain * totals,
            np.sqrt(gain * (1 - correlation)),
            np.sqrt(1 - correlation) + 0 * gain,
        )
        return Following(*(part[:, self.of_row].transpose(1, 2, 0) for part in parts))

    @cached_property
    def _owner(self) -> Ints:
        return np.repeat(
            np.arange(len(self.rows.targets)), [len(t.centres) for t in self.rows.targets]
        )

    @cached_property
    def _seen(self) -> Floats:
        return np.asarray(1.0 * ~self.rows.missing[:, self._owner])

    @cached_property
    def _summing(self) -> csr_array:
        return by_cluster(np.ones(len(self.of_row)), self.of_row)
