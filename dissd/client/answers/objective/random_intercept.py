"""A site's marginal likelihood: its normal intercept is integrated out by adaptive quadrature.

The intercept is sd · z, where z is normal with the dispersion as its variance. The loss is minus
the dispersion times the log of the likelihood, so without an intercept it is the usual one.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from dissd.client.answers.objective.objective import Curvature, Local, Objective
from dissd.numerics.roots import increasing_root
from dissd.support.types import Floats

_NODES, _NODE_WEIGHTS = hermegauss(21)
_LOG_WEIGHTS = np.log(_NODE_WEIGHTS / np.sqrt(2 * np.pi)) + _NODES**2 / 2


@dataclass(frozen=True)
class RandomIntercept(Objective):
    sd: float
    dispersion: float

    def at(self, beta: Floats, kind: Curvature = "smooth") -> Local:
        """Each derivative is a posterior mean, less a posterior covariance for a second one."""
        eta, y, dispersion = self.predictor(beta), self.rows.y, self.dispersion
        z, posterior, value, mode_loss = self._posterior(eta)
        at_nodes = eta + self.sd * z[:, None]
        psi = self.weighted(self.loss.psi(at_nodes, y))
        curvature = self.weighted(self.loss.curvature(at_nodes, y))
        root = np.sqrt(posterior / dispersion)
        mean_psi, mean_z, sd_scores = posterior @ psi, posterior @ z, z * psi.sum(axis=1)
        low_rank = root[:, None] * (psi - mean_psi)
        sd_low_rank = root * (sd_scores - posterior @ sd_scores)
        return Local(
            eta=eta + self.sd * mean_z,
            psi=mean_psi,
            curvature=posterior @ curvature,
            low_rank=low_rank,
            prior=self.sd**-2,
            shift=float(self.sd * mean_z),
            psi_sd=np.sqrt(dispersion * (low_rank**2).sum(axis=0)),
            extras={
                "value": value,
                "sd_gradient": posterior @ sd_scores,
                "sd_curvature": (posterior * z**2) @ curvature.sum(axis=1)
                - sd_low_rank @ sd_low_rank,
                "sd_cross": (posterior * z) @ curvature - sd_low_rank @ low_rank,
                "effect_squares": mean_z**2,
                "effects_seen": 1 - posterior @ (z - mean_z) ** 2 / dispersion,
                "mode_loss": mode_loss,
            },
        )

    def values(self, beta: Floats, local: Local | None = None) -> Floats:
        value = local.extras["value"] if local else self._posterior(self.predictor(beta))[2]
        return np.atleast_1d(value)

    def earlier_values(self, beta: Floats, site_sd: float | None) -> Floats:
        return replace(self, sd=site_sd or self.sd).values(beta)

    def _posterior(self, eta: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The nodes z, their probabilities, the marginal loss, and the joint loss at the mode."""
        loss, y, sd, dispersion = self.loss, self.rows.y, self.sd, self.dispersion

        def slope_at(z: Floats) -> tuple[Floats, Floats]:
            psi, curvature = loss.psi(eta + sd * z, y), loss.curvature(eta + sd * z, y)
            return sd * self.weighted(psi).sum() + z, sd**2 * self.weighted(curvature).sum() + 1

        reach = np.abs(slope_at(np.zeros(()))[0])  # The slope grows at least as fast as z.
        mode = increasing_root(slope_at, -reach, reach, 1e-9)
        width = np.sqrt(dispersion / slope_at(mode)[1])
        z = mode + width * _NODES
        joint = self.weighted(loss.value(eta + sd * z[:, None], y)).sum(axis=1) + z**2 / 2
        mode_loss = joint[len(z) // 2]
        masses = np.exp(_LOG_WEIGHTS - (joint - mode_loss) / dispersion)
        value = mode_loss - dispersion * np.log(masses.sum() * width / np.sqrt(dispersion))
        return z, masses / masses.sum(), value, mode_loss
