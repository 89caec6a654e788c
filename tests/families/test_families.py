"""A model family is one file: one that is defined here works through the whole product."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_matches, clinic

import dissd
from dissd import families
from dissd.families.family import CountFamily


@dataclass(frozen=True)
class Binomial(families.Logistic):
    """Successes in ten trials."""

    name = "ten-trials"

    def mean(self, eta):
        return 10 * super().mean(eta)

    def link(self, mean):
        return super().link(mean / 10)

    def value(self, eta, y):
        return y * np.logaddexp(0, -eta) + (10 - y) * np.logaddexp(0, eta)

    def exact_curvature(self, eta, y):
        return self.mean(eta) * self.mean(-eta) / 10

    def has_finite_intercept(self, y):
        return 0 < y.mean() < 10


class BinomialFamily(CountFamily):
    name = adjective = "binomial"
    loss_type = Binomial
    ratio = "Odds ratio"
    baseline = "Log odds of a success"
    has_likelihood = False


@pytest.fixture
def binomial():
    families.register(BinomialFamily())
    frame = clinic()
    chance = 1 / (1 + np.exp(0.4 * frame.dose - 0.03 * (frame.age - 60)))
    yield frame.assign(y=np.random.default_rng(1).binomial(10, chance))
    del families.FAMILIES["binomial"]


def test_a_new_family_fits_saves_loads_predicts_and_reports(binomial, tmp_path):
    model = {"site_column": "site", "formula": "y ~ age + dose + ward", "loss": "binomial"}
    result = dissd.fit(binomial, se="hc0", secure_sums=True, **model)
    reference = smf.glm(
        "y + I(10 - y) ~ age + dose + ward", binomial, family=sm.families.Binomial()
    ).fit(tol=1e-14)
    assert result.table.estimate.to_dict() == pytest.approx(reference.params.to_dict(), abs=1e-8)
    assert_matches(dissd.fit(binomial, se="model", **model).table, reference)

    result.write(tmp_path)
    predicted = dissd.load(tmp_path).predict(binomial)
    assert predicted == pytest.approx(10 * reference.predict(binomial).to_numpy())
    report = (tmp_path / "report.html").read_text()
    for words in ("Binomial regression of y", "a binomial regression", "Log odds of a success"):
        assert words in report
    assert "odds_ratio" in pd.read_csv(tmp_path / "coefficients.csv")

    sparse = dissd.fit(binomial, select="sparse", site_intercepts=True, **model).table
    assert sparse.selected[["age", "dose"]].all()
    estimator = dissd.DISSDRegressor(loss="binomial").fit(binomial[["age", "dose"]], binomial.y)
    assert estimator.predict(binomial[["age", "dose"]]).mean() == pytest.approx(binomial.y.mean())


def test_a_loss_that_kept_its_parents_name_is_refused():
    class Unnamed(families.Poisson):
        pass

    family = type("Copy", (BinomialFamily,), {"loss_type": Unnamed})
    with pytest.raises(ValueError, match="name that is taken"):
        families.register(family())


def test_no_other_file_branches_on_a_family():
    names = "|".join(families.FAMILIES)
    branch = re.compile(
        rf"""loss("\])? (==|!=|in|not in) \(?"({names})"|isinstance\([\w.]*loss\b""", re.I
    )
    package = Path(dissd.__file__).parent
    found = {path for path in package.rglob("*.py") if branch.search(path.read_text())}
    # The paper's own experiments draw and solve each of its losses in a way of its own.
    others = {path for path in found if not {"families", "reproduce"} & set(path.parts)}
    assert others == {package / "data" / "synthetic.py"}
