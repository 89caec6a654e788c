"""The penalty on terms that separate the outcome: Greenland and Mansournia's log-F(1, 1) prior.

It is one pseudo-row for each term, with half an event and half a non-event. Unlike Firth's penalty
it is convex, never reverses an effect, and needs nothing from the sites.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from dissd.support.types import Floats, Ints


@dataclass(frozen=True)
class Prior:
    terms: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    """Each pseudo-row's value of its term: the step between a term's two values, or about 2 SD."""

    def value(self, beta: Floats) -> float:
        eta = self.values * beta[self.terms]
        return float(np.logaddexp(eta / 2, -eta / 2).sum())

    def psi(self, beta: Floats) -> Floats:
        return np.asarray(expit(self.values * beta[self.terms]) - 0.5)

    def curvature(self, beta: Floats) -> Floats:
        return 0.25 - self.psi(beta) ** 2
