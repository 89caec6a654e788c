"""Real covariates, standardised, with the sites that they came from."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pandas as pd

from dissd.numerics.collinearity import dependent_terms

_GUSTO_ROWS = 4000
_GUSTO_MEASURES = ["age", "ste", "pulse", "sysbp", "height", "weight"]
_GUSTO_FLAGS = "hig dia hyp hrt ttr ant sex pmi htn pan fam prevcvd prevcabg".split()  # noqa: SIM905


@functools.cache
def real_columns(name, folder):
    """The columns of `crime`, `gusto` or `riboflavin`, and each row's site."""
    frame = pd.read_csv(Path(folder) / f"{name}.csv", keep_default_na=False, na_values=[""])
    x, sites = {"crime": _crime, "gusto": _gusto, "riboflavin": _riboflavin}[name](frame)
    return _standardised(x), np.asarray(sites)


def _standardised(x):
    x = np.asarray(x, dtype=float)
    return (x - x.mean(axis=0)) / x.std(axis=0)


def _crime(frame):
    return frame.drop(columns=["state", "ViolentCrimesPerPop", "OtherPerCap"]), frame["state"]


def _gusto(frame):
    """19 baseline columns and the products of their pairs, for a fixed sample of patients."""
    frame = frame.sample(_GUSTO_ROWS, random_state=0)
    flags = pd.get_dummies(frame[_GUSTO_FLAGS], drop_first=True).to_numpy(dtype=float)
    main = np.column_stack([_standardised(frame[_GUSTO_MEASURES]), flags])
    x = np.column_stack([main, *(a * b for a, b in itertools.combinations(main.T, 2))])
    x = _standardised(x[:, np.count_nonzero(x, axis=0) >= 10])
    # High risk is defined by two other flags, so some products repeat earlier columns.
    return np.delete(x, list(dependent_terms(x.T @ x)), axis=1), frame["regl"]


def _riboflavin(frame):
    """It has no sites, so its rows are split in two."""
    return frame.drop(columns="y"), np.arange(len(frame)) % 2
