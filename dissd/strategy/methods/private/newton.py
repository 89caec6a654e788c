"""A fixed number of noisy Newton steps, and a covariance that includes the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dissd.numerics.precision.rows import placed
from dissd.protocol.messages import Procedure
from dissd.strategy.methods.private.denoise import floored, shrunk, signal_share, unrepelled
from dissd.strategy.methods.private.exchanges import Exchanges, Noisy, Shares
from dissd.support.types import Flags, Floats, Ints

_DEVIATIONS_FROM_ZERO = 2.0
_TAIL_EDGES = np.array([-1, -0.5, 0.5, 1])


@dataclass(frozen=True)
class Solution:
    """Where the steps ended. Arrays follow `terms`."""

    terms: Ints
    whitener: Floats
    hessian: Floats
    """The last one as it arrived, on the whitened scale."""
    hessian_noise: float
    covariance: Floats
    noise_share: Floats
    """The share of each term's variance that comes from the noise."""
    df: Floats
    """Satterthwaite's degrees of freedom, for the noise in each term's variance."""
    is_shaky: bool
    """Whether the Hessian is below its own noise in some direction."""
    is_hidden: Flags
    """The terms along which it cannot be told from zero."""
    moves: Floats
    """Two columns: the step before the last, and the one that the last gradient calls for."""
    last_step: float
    """Its root mean square, in standard errors."""
    cap: float
    tails: Floats | None
    """For a linear fit: the rows whose residual is below -cap, -cap/2, above cap/2, and cap."""
    tail_noise: float


def spread_over(whitener: Floats, terms: Ints, count: int) -> csr_array:
    """A matrix over some terms, as one over all `count` of them."""
    return placed(csr_array(whitener), np.arange(len(terms)), terms, (len(terms), count))


def steer(
    exchanges: Exchanges, plan: Sequence[Shares], terms: Ints, whitener: Floats
) -> Procedure[tuple[Floats, Floats, Floats, float]]:
    """Steps towards the fit. Returns the last one, with its gradient, Hessian and noise."""
    width, matrix = len(terms), spread_over(whitener, terms, len(exchanges.beta))
    for shares in plan:
        noisy = yield from exchanges.ask("a noisy Newton step", shares, matrix)
        gradient, hessian = noisy.totals["gradient"], noisy.totals["hessian"]
        # This Hessian only steers, so it may lean towards the whitening.
        hessian = shrunk(hessian, np.trace(hessian) / width * np.eye(width), noisy.noise["hessian"])
        hessian = floored(hessian, math.sqrt(width * noisy.noise["hessian"]))
        step = np.asarray(np.linalg.solve(hessian, gradient), np.float64)
        if exchanges.loss.has_link:
            # A long step can overshoot under a link, unless it only adds to a strong slope.
            present = np.r_[0.0, np.linalg.solve(whitener.T, exchanges.beta[terms])[1:]]
            limit = 0.8 * math.sqrt(width) / exchanges.radius
            step /= max(
                1.0, np.max(np.abs(step) / (limit + np.abs(present) * (step * present < 0)))
            )
        exchanges.beta[terms] -= step @ whitener
    return step, gradient, hessian, noisy.noise["gradient"]


def solve(
    exchanges: Exchanges, plan: Sequence[Shares], terms: Ints, whitener: Floats
) -> Procedure[Solution]:
    """The plan's last exchange also pays for the meat of the sandwich."""
    before, old_gradient, old_hessian, old_noise = yield from steer(
        exchanges, plan[:-1], terms, whitener
    )
    width, matrix = len(terms), spread_over(whitener, terms, len(exchanges.beta))
    noisy = yield from exchanges.ask(
        "the last step and its variance", plan[-1], matrix, exchanges.cap * _TAIL_EDGES
    )
    totals, noise = noisy.totals, noisy.noise
    least = math.sqrt(width * noise["hessian"])
    hessian = floored(totals["hessian"], least)

    # Carry the previous gradient to this point, and average the two.
    keep = noise["gradient"] / (noise["gradient"] + old_noise)
    carried = old_gradient - (old_hessian + hessian) / 2 @ before
    step = np.linalg.solve(hessian, (1 - keep) * totals["gradient"] + keep * carried)
    exchanges.beta[terms] -= step @ whitener
    variance = (1 - keep) * noise["gradient"]
    variance += noise["hessian"] * float(step @ step + keep**2 * (before @ before) / 2)

    dispersion = 1.0 if exchanges.loss.has_link else np.trace(totals["meat"]) / np.trace(hessian)
    share = signal_share(totals["meat"], dispersion * hessian, noise["meat"])
    meat = floored(share * totals["meat"] + (1 - share) * dispersion * hessian, 0.0)
    # Any dispersion comes from the meat's trace, and so has a part of its noise.
    doubt = 2 * noise["meat"] * max(share**2, 1e-9 if exchanges.loss.has_link else 1 / width)
    spread, bread = meat + variance * np.eye(width), whitener.T @ np.linalg.inv(hessian)
    covariance = bread @ spread @ bread.T
    reach = np.square(bread).sum(axis=1)
    return Solution(
        terms=terms,
        whitener=whitener,
        hessian=totals["hessian"],
        hessian_noise=noise["hessian"],
        covariance=covariance,
        noise_share=variance * reach / np.diag(covariance),
        df=2 * np.diag(covariance) ** 2 / (doubt * reach**2),
        is_shaky=bool(np.linalg.eigvalsh(totals["hessian"])[0] < least),
        is_hidden=_hidden(exchanges, noisy, terms, bread),
        moves=np.column_stack([before @ whitener, bread @ totals["gradient"]]),
        last_step=math.sqrt(hessian @ step @ np.linalg.solve(spread, hessian @ step) / width),
        cap=exchanges.cap,
        tails=np.delete(totals["outcome"], 2) if "outcome" in totals else None,
        tail_noise=noise.get("outcome", 0.0),
    )


def _hidden(exchanges: Exchanges, noisy: Noisy, terms: Ints, bread: Floats) -> Flags:
    """The coefficients whose variance lies mostly where the Hessian is within its noise of zero."""
    variance, (centre, spread) = noisy.noise["hessian"], exchanges.scaling
    values, vectors = np.linalg.eigh(noisy.totals["hessian"])
    is_empty = unrepelled(values, variance) < _DEVIATIONS_FROM_ZERO * math.sqrt(2 * variance)
    intercept = np.r_[1.0, -centre / spread][terms] @ bread
    squares = np.square(np.vstack([intercept, bread[1:]]) @ vectors)
    return np.asarray(2 * squares[:, is_empty].sum(axis=1) > squares.sum(axis=1))
