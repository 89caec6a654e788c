"""How much wider privacy will make the intervals, for normal covariates and errors.

It needs no site, and spends nothing.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from dissd.numerics import zcdp
from dissd.protocol.options import Options
from dissd.strategy.methods.private import all_terms, sparse
from dissd.strategy.methods.private.exchanges import Shares, study_cost, tail_rows

_QUANTILES = (np.arange(2000) + 0.5) / 2000
_UNEXPLAINED = 0.7
"""The share of a binary outcome's variance that a good model leaves."""


@dataclass(frozen=True)
class Forecast:
    options: Options
    rows: int
    terms: int
    surplus: float
    """All sites over the honest ones."""
    event_share: float = 0.5

    def fitted_width(self) -> float:
        """The interval's width for a term in the model, as a multiple of the exact fit's."""
        if self.options.select == "sparse":
            width = min(self.terms, sparse.ROOM) + 1
            return self._width(width, 1.5 * width, sparse.STEPS[-2:])
        radius_squared = chdtri(self.terms + 1, self._outside)
        return self._width(self.terms + 1, radius_squared, all_terms.STEPS[-2:])

    def screened_width(self) -> float:
        """The relative width for a term that a sparse fit only screens."""
        return self._width(self.terms, self.terms, [sparse.SCREEN])

    @property
    def _outside(self) -> float:
        return min(tail_rows(study_cost(self.options)) / self.rows, 0.5)

    def _width(self, entries: int, radius_squared: float, exchanges: list[Shares]) -> float:
        cost = study_cost(self.options) * sum(shares["gradient"] for shares in exchanges) / 105
        noise = radius_squared * self.surplus * zcdp.noise_variance(cost)
        sizes = chdtri(entries, _QUANTILES)
        weights = np.minimum(1, radius_squared / sizes)
        bread, meat = (np.mean(weights**power * sizes) / np.mean(sizes) for power in (1, 2))
        return math.sqrt(meat + noise / (self.rows * self._mean_square())) / float(bread)

    def _mean_square(self) -> float:
        """The mean square of a row's slope, as a share of the largest that it can be."""
        loss = self.options.family.loss_type
        if loss.has_link:
            return _UNEXPLAINED * self.event_share * (1 - self.event_share)
        cap = 2 * ndtri(1 - (self._outside if loss.is_quadratic else 0.5) / 2)
        return float(np.mean(np.minimum((ndtri(_QUANTILES) / cap) ** 2, 1)))
