"""A site's marginal likelihood: its normal intercept is integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from dissd.client.answers.objective.objective import Curvature, Local, Objective
from dissd.families.random_intercept import Posterior
from dissd.support.types import Floats


@dataclass(frozen=True)
class RandomIntercept(Objective):
    sd: float
    dispersion: float

    def at(self, beta: Floats, kind: Curvature = "smooth") -> Local:
        """Each derivative is a posterior mean, less a posterior covariance for a second one."""
        eta, y, dispersion = self.predictor(beta), self.rows.y, self.dispersion
        z, posterior, value, mode_loss = self.posterior(eta)
        at_nodes = eta + self.sd * z[:, None]
        psi = self.weighted(self.loss.psi(at_nodes, y))
        curvature = self.weighted(self.loss.exact_curvature(at_nodes, y))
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
        value = local.extras["value"] if local else self.posterior(self.predictor(beta)).value
        return np.atleast_1d(value)

    def earlier_values(self, beta: Floats, site_sd: float | None) -> Floats:
        return replace(self, sd=site_sd or self.sd).values(beta)

    def shape_sums(self, beta: Floats, local: Local) -> Floats:
        eta = self.predictor(beta)
        z, chances, *_ = self.posterior(eta)
        terms = self.loss.shape_terms(eta + self.sd * z[:, None], self.rows.y)
        first, second = self.weighted(terms).sum(axis=2)
        slope = chances @ first
        return np.array([slope, chances @ (second - (first - slope) ** 2)])

    def posterior(self, eta: Floats) -> Posterior:
        rows = self.rows
        return Posterior.of(self.loss, eta, rows.y, rows.weights, self.sd, self.dispersion)
