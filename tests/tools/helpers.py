"""Small studies and independent solutions that several test files use."""

import dataclasses
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.forking import Command

PROJECT = Path(__file__).resolve().parents[2]
FIXTURES = PROJECT / "tests" / "fixtures"
LOSSES = ("linear", "huber", "median", "logistic", "poisson")


def run_dissd(*arguments, timeout=200):
    """The command line in a process of its own, forked from one that has the imports."""
    with tempfile.TemporaryDirectory() as logs:
        command = Command(Path(logs, "log"), *arguments, prepare=partial(os.chdir, os.getcwd()))
        try:
            status = command.wait(timeout)
        finally:
            command.kill()
        return subprocess.CompletedProcess(arguments, status, command.stdout, command.stderr)


def clinic(loss="linear", rows=600, seed=0):
    """One frame with a site column, a factor, two measurements and an outcome `y`.

    For the Cox loss that is the event, at the `time`.
    """
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "site": rng.choice(["north", "south", "west"], rows, p=[0.5, 0.3, 0.2]),
            "age": rng.normal(60, 10, rows),
            "dose": rng.gamma(2.0, 1.0, rows),
            "ward": rng.choice(["a", "b", "c"], rows),
        }
    )
    eta = 0.04 * (frame.age - 60) - 0.3 * frame.dose + 0.5 * (frame.ward == "b")
    eta += 0.4 * (frame.site == "south")
    if loss == "logistic":
        frame["y"] = 1.0 * (rng.random(rows) < expit(eta))
    elif loss == "poisson":
        frame["y"] = 1.0 * rng.poisson(np.exp(eta + 1))
    elif loss == "cox":
        time, end = 30 * rng.exponential(np.exp(-eta)), rng.uniform(0, 150, rows)
        frame["time"], frame["y"] = np.minimum(time, end), 1.0 * (time <= end)
    else:
        frame["y"] = eta + rng.standard_t(4, rows)
    return frame


def pooled_fit(frame, formula, loss, **fit_options):
    """statsmodels on the pooled rows."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    fit_options.setdefault("cov_type", "HC0")
    if loss == "linear":
        return smf.ols(formula, frame).fit(**fit_options)
    family = sm.families.Binomial() if loss == "logistic" else sm.families.Poisson()
    return smf.glm(formula, frame, family=family).fit(tol=1e-14, **fit_options)


def assert_matches(table, reference, terms=None, tolerance=1e-6):
    """Estimates and standard errors agree to a share of a standard error."""
    terms = list(reference.params.index if terms is None else terms)
    se = reference.bse[terms].to_numpy()
    found = table.loc[terms]
    assert np.all(np.abs(found.estimate - reference.params[terms]).to_numpy() <= tolerance * se)
    assert np.all(np.abs(found.se.to_numpy() - se) <= tolerance * se)


def answer_with(monkeypatch, action, handler):
    """Give a request another handler for the rest of a test."""
    from dissd.client.governance.catalogue import CATALOGUE

    monkeypatch.setitem(CATALOGUE, action, dataclasses.replace(CATALOGUE[action], answer=handler))
