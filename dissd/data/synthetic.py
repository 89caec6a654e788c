"""The paper's simulated studies."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dissd.support.types import Floats

_BLOCK = 5


@dataclass(frozen=True)
class Simulated:
    sites: list[tuple[Floats, Floats]]
    unlabelled: Floats | None
    """The master site's rows without an outcome. With its labelled rows they make the pool."""
    truth: Floats


def paper_covariates(rng: np.random.Generator, rows: int, p: int) -> Floats:
    """Normal rows whose precision matrix has blocks of 5, with 1 on the diagonal and 0.5 off it."""
    root = np.linalg.cholesky(np.linalg.inv(0.5 + 0.5 * np.eye(_BLOCK)))
    blocks = -(-p // _BLOCK)
    x = rng.standard_normal((rows * blocks, _BLOCK)) @ root.T
    return np.ascontiguousarray(x.reshape(rows, blocks * _BLOCK)[:, :p])


def paper_truth(p: int, signals: int) -> Floats:
    """The first `signals` coefficients fall evenly from 1, and the rest are zero."""
    truth = np.zeros(p)
    truth[:signals] = np.arange(signals, 0, -1) / max(signals, 1)
    return truth


def paper_outcome(rng: np.random.Generator, eta: Floats, loss: str) -> Floats:
    """The paper's noise for each loss. It simulates no counts; those here are plain Poisson."""
    rows = len(eta)
    if loss == "huber":
        return eta + rng.standard_normal(rows) * np.where(rng.random(rows) < 0.1, 10, 1)
    if loss == "median":
        return eta + rng.standard_cauchy(rows)
    if loss == "logistic":
        return np.where(rng.random(rows) < expit(eta), 1.0, 0.0)
    if loss == "poisson":
        return rng.poisson(np.exp(eta)).astype(np.float64)
    return eta + rng.standard_normal(rows)


def paper_study(
    loss: str = "huber",
    *,
    sites: int = 20,
    rows: int = 100,
    pool: int = 550,
    p: int = 500,
    signals: int = 10,
    seed: int = 0,
) -> Simulated:
    """One draw of the paper's setting. `pool` counts the master site's labelled rows too."""
    rng = np.random.default_rng(seed)
    labelled = sites * rows
    x = paper_covariates(rng, labelled + max(pool - rows, 0), p)
    truth = paper_truth(p, signals)
    if loss == "poisson":
        truth /= 4  # At full size the counts span six orders of magnitude.
    y = paper_outcome(rng, x[:labelled] @ truth, loss)
    parts = list(zip(np.split(x[:labelled], sites), np.split(y, sites), strict=True))
    return Simulated(parts, x[labelled:] if pool > rows else None, truth)
