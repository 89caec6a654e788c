"""The model that predicts the outcome from the terms and the proxies, as it travels."""

from dataclasses import dataclass

import numpy as np

from dissd.families import Loss
from dissd.families.linear import Linear
from dissd.families.logistic import Logistic
from dissd.families.poisson import Poisson
from dissd.protocol.messages import MalformedError
from dissd.support.types import Floats, Ints

LOSSES: dict[str, Loss] = {"number": Linear(), "binary": Logistic(), "count": Poisson()}
"""The predictor's loss, by the kind of outcome."""


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """Its features are a constant, the design's terms, and then the proxies' columns."""

    scales: Floats
    """The proxy columns' centres and spreads. A spread of zero leaves one out."""
    columns: Ints
    """The features that have a coefficient."""
    gamma: Floats
    inverse: Floats
    """The inverse of its penalised Hessian, by which a site leaves each patient out."""
    beta: Floats
    """The fit to the labelled rows, against which a site judges the predictions."""
    variance: float
    """That fit's mean squared residual."""
    left: float
    """The share of it that the predictions leave."""
    dispersion: float
    """The variance of the predictions' errors, over that which their loss implies."""
    unevenness: float
    """Near 0 if the sites label the same share of their rows, and 1 if those differ much."""

    def packed(self) -> list[Floats]:
        scalars = np.array([self.variance, self.left, self.dispersion, self.unevenness])
        return [self.scales, 1.0 * self.columns, self.gamma, self.inverse, self.beta, scalars]

    @classmethod
    def unpacked(cls, arrays: list[Floats], terms: int) -> "Predictor":
        count = arrays[1].size if len(arrays) > 1 else 0
        shapes = [(count,), (count,), (count, count), (terms,), (4,)]
        if [array.shape for array in arrays[1:]] != shapes or not (arrays[-1] > 0).all():
            raise MalformedError("its predictor is not one of its model")
        scales, columns, gamma, inverse, beta, (variance, left, dispersion, unevenness) = arrays
        return cls(
            scales=scales,
            columns=columns.astype(np.int64),
            gamma=gamma,
            inverse=inverse,
            beta=beta,
            variance=variance,
            left=left,
            dispersion=dispersion,
            unevenness=unevenness,
        )
