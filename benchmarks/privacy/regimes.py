"""The studies on which the private method is measured. Four fifths of the sites are honest."""

from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
import pandas as pd

import dissd
from dissd.data.synthetic import paper_covariates, paper_outcome, paper_truth

GUSTO = "day30 ~ tx + age + sex + Killip + sysbp + pulse + pmi + miloc"
GUSTO_CODEBOOK = {
    "day30": {},
    "tx": {"levels": ["SK", "SK+tPA", "tPA"]},
    "age": {"min": 18, "max": 110},
    "sex": {"levels": ["female", "male"]},
    "Killip": {"levels": ["I", "II", "III", "IV"]},
    "sysbp": {"min": 0, "max": 300},
    "pulse": {"min": 0, "max": 250},
    "pmi": {"levels": ["no", "yes"]},
    "miloc": {"levels": ["Anterior", "Inferior", "Other"]},
}


@dataclass
class Drawn:
    sites: list
    columns: dict
    """The codebook's."""
    truth: np.ndarray
    """Of the slopes."""
    options: dict
    pool: object = None
    exact_options: dict = field(default_factory=dict)
    """What the exact fit is told besides. For a sparse model, that is the true terms."""

    def private(self, epsilon, **more):
        codebook = {"format": 1, "columns": self.columns}
        honest = len(self.sites) * 4 // 5
        choices = {"private": epsilon, "honest_sites": honest, "codebook": codebook} | self.options
        return dissd.fit(self.sites, unlabelled=self.pool, **choices | more)

    def exact(self):
        return dissd.fit(self.sites, select="all", **self.options | self.exact_options)


def simulated(loss, rng, _folder=None, *, terms=15, rows=10_000, sites=10, pool="like"):
    """The paper's design, with a pool of 550 rows."""
    x, truth = paper_covariates(rng, rows, terms), paper_truth(terms, min(10, (terms + 1) // 2))
    if loss in ("skewed", "uneven"):  # Errors whose spread grows with the last term.
        errors = rng.exponential(size=rows) - 1 if loss == "skewed" else rng.normal(size=rows)
        y = x @ truth + errors * np.exp(0.4 * x[:, -1])
    else:
        y = paper_outcome(rng, x @ truth, loss)
    public = paper_covariates(rng, 550, terms)
    pools = {
        "like": lambda: public,
        "none": lambda: None,
        "shifted": lambda: (public + rng.normal(0, 0.5, terms)) * rng.uniform(0.7, 1.4, terms),
        "uncorrelated": lambda: rng.permuted(public, axis=0),
        "weakened": lambda: np.vstack([public[:275], rng.permuted(public[275:], axis=0)]),
        "miscorrelated": lambda: public * rng.choice([-1, 1], terms),
    }
    columns = {f"x{k}": {"min": -10, "max": 10} for k in range(terms)}
    columns["y"] = {} if loss == "logistic" else {"min": -60, "max": 100}
    parts = list(zip(np.array_split(x, sites), np.array_split(y, sites), strict=True))
    oracle = {"formula": "y ~ " + " + ".join(f"x{k}" for k in np.flatnonzero(truth))}
    options = {"loss": "linear" if loss in ("skewed", "uneven") else loss}
    return Drawn(parts, columns, truth, options, pools[pool](), oracle if terms > 50 else {})


def gusto(rng, folder, *, has_pool, rows=40_830):
    """Its rows are resampled into 15 sites, so that its own fit is the truth."""
    frame, truth = _gusto(folder)
    drawn = frame.drop(columns="regl").iloc[rng.integers(len(frame), size=rows)]
    region = frame[frame.regl == rng.choice(frame.regl.unique())]
    pool = region.drop(columns="regl") if has_pool else None
    sites = [drawn.iloc[k::15] for k in range(15)]
    return Drawn(sites, GUSTO_CODEBOOK, truth, {"loss": "logistic", "formula": GUSTO}, pool)


@cache
def _gusto(folder):
    frame = pd.read_csv(folder / "gusto.csv")[[*GUSTO_CODEBOOK, "regl"]]
    fit = dissd.fit([frame], formula=GUSTO, loss="logistic")
    return frame, fit.table.estimate.to_numpy()[1:]


_sparse = partial(simulated, terms=500)

REGIMES = {
    "gusto": partial(gusto, has_pool=True),
    "gusto-no-pool": partial(gusto, has_pool=False),
    "gusto-10000": partial(gusto, has_pool=True, rows=10_000),
    "logistic": partial(simulated, "logistic"),
    "logistic-no-pool": partial(simulated, "logistic", pool="none"),
    "logistic-2000": partial(simulated, "logistic", rows=2000),
    "huber": partial(simulated, "huber"),
    "huber-2000": partial(simulated, "huber", rows=2000),
    "linear": partial(simulated, "linear"),
    "linear-uneven": partial(simulated, "uneven"),
    "linear-skewed": partial(simulated, "skewed"),
    "sparse-huber": partial(_sparse, "huber"),
    "sparse-logistic": partial(_sparse, "logistic"),
    "sparse-linear": partial(_sparse, "linear"),
    "sparse-shifted-pool": partial(_sparse, "huber", pool="shifted"),
    "sparse-weakened-pool": partial(_sparse, "huber", pool="weakened"),
    "sparse-uncorrelated-pool": partial(_sparse, "huber", pool="uncorrelated"),
    "sparse-miscorrelated-pool": partial(_sparse, "huber", pool="miscorrelated"),
}
