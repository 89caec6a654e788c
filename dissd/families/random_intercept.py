"""The posterior of one site's normal intercept, by adaptive Gauss-Hermite quadrature.

The intercept is sd · z, where z is normal with the dispersion as its variance. The loss is minus
the dispersion times the log of the likelihood, so without an intercept it is the usual one.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from dissd.families import Loss
from dissd.numerics.roots import increasing_root
from dissd.support.types import Floats

_NODES, _NODE_WEIGHTS = hermegauss(21)
_LOG_WEIGHTS = np.log(_NODE_WEIGHTS / np.sqrt(2 * np.pi)) + _NODES**2 / 2


class Posterior(NamedTuple):
    z: Floats
    """The nodes."""
    chances: Floats
    value: Floats
    """The marginal loss."""
    mode_loss: Floats
    """The loss, with the prior's, at the likeliest intercept."""

    @classmethod
    def of(
        cls,
        loss: Loss,
        eta: Floats,
        y: Floats,
        weights: Floats | None,
        sd: float,
        dispersion: float,
    ) -> "Posterior":
        def total(values: Floats) -> Floats:
            return np.asarray((values if weights is None else values * weights).sum(axis=-1))

        def slope_at(z: Floats) -> tuple[Floats, Floats]:
            psi, curvature = loss.psi(eta + sd * z, y), loss.exact_curvature(eta + sd * z, y)
            return sd * total(psi) + z, sd**2 * total(curvature) + 1

        reach = np.abs(slope_at(np.zeros(()))[0])  # The slope grows at least as fast as z.
        mode = increasing_root(slope_at, -reach, reach, 1e-9)
        width = np.sqrt(dispersion / slope_at(mode)[1])
        z = mode + width * _NODES
        joint = total(loss.value(eta + sd * z[:, None], y)) + z**2 / 2
        mode_loss = joint[len(z) // 2]
        masses = np.exp(_LOG_WEIGHTS - (joint - mode_loss) / dispersion)
        value = mode_loss - dispersion * np.log(masses.sum() * width / np.sqrt(dispersion))
        return cls(z, masses / masses.sum(), value, mode_loss)

    @property
    def mean(self) -> float:
        return float(self.chances @ self.z)
