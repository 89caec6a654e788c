"""Simulated studies: the paper's, and one in which few charts are reviewed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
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


@dataclass(frozen=True)
class Charts:
    frame: pd.DataFrame
    """`site`, the terms `x1` onwards, `y` where reviewed, `codes`, `notes` and `coded`."""
    outcome: Floats
    """Every row's."""
    truth: dict[str, float]

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join(list(self.truth)[1:])


def chart_study(
    rng: np.random.Generator,
    *,
    rows: int = 10_000,
    x: int | Floats = 10,
    loss: str = "logistic",
    effects: Sequence[float] = (0.6, -0.5, 0.4, 0.3, 0.2),
    intercept: float | None = None,
    quality: float | Sequence[float] = 2.5,
    shares: Sequence[float] = (0.08,) * 5,
    by_code: bool = False,
) -> Charts:
    """Each site reviews its share of the charts, and with `by_code` more of those with a code.

    Codes and notes follow the outcome by `quality`, which may differ by site. Codes are also
    recorded more often at later sites, and with a high `x7`, which has no effect.
    """
    if isinstance(x, int):
        x = rng.normal(size=(rows, x))
        x[:, 1:] = 0.4 * x[:, :-1] + 0.92 * x[:, 1:]
    rows, width = x.shape
    intercept = {"logistic": -1.5}.get(loss, 0.0) if intercept is None else intercept
    truth = np.r_[effects, np.zeros(width - len(effects))]
    y, site = paper_outcome(rng, intercept + x @ truth, loss), rng.integers(len(shares), size=rows)
    signs = {"logistic": y, "linear": np.clip(y / 2 + 0.3, -2, 2)}.get(loss, np.log1p(np.abs(y)))
    signs = signs * np.broadcast_to(quality, len(shares))[site]
    codes = np.log1p(rng.poisson(np.exp(-1.2 + signs + 0.4 * x[:, 6] + 0.15 * site)))
    chance = np.array(shares)[site] * (np.where(codes > 0, 1.8, 0.5) if by_code else 1)
    names = [f"x{k + 1}" for k in range(width)]
    others = {
        "notes": 0.6 * signs + rng.normal(size=rows),
        "codes": codes,
        "coded": 1 * (codes > 0),
    }
    others |= {"y": np.where(rng.random(rows) < chance, y, np.nan)}
    others |= {"site": np.array([f"site{k + 1}" for k in range(len(shares))])[site]}
    frame = pd.concat([pd.DataFrame(x, columns=names), pd.DataFrame(others)], axis=1)
    return Charts(
        frame, y, dict(zip(["Intercept", *names], [intercept, *truth.tolist()], strict=True))
    )
