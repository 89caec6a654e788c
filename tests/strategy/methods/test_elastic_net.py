"""The elastic net, and when a fit goes on to it: against scikit-learn, statsmodels and a truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import LOSSES, clinic
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import ElasticNet

import dissd
from benchmarks.calibration import many_effects
from benchmarks.calibration.many_effects import codes, dealt, normal
from benchmarks.hospitals import Hospitals
from dissd.client.answers.predicted import folds
from dissd.client.answers.rows import Scaled
from dissd.client.governance.policy import STUDY_WIDE, Limits, Policy
from dissd.numerics.matrix.dense import Dense
from dissd.support.errors import RefusalError

NET = {"select": "elastic-net"}


def dense(seed=0, rows=900, terms=150, size=0.08):
    rng = np.random.default_rng(seed)
    x = normal(rng, rows, terms, 0.4)
    return rng, x, x @ (size * rng.normal(size=terms) * (rng.random(terms) < 0.5))


def codes_of(result):
    return [notice["code"] for notice in result.to_dict()["notices"]]


@pytest.mark.parametrize("l1_ratio", [0.5, 1.0])
def test_a_linear_net_is_scikit_learns_at_its_penalty(l1_ratio):
    rng, x, eta = dense()
    y = 3 + 2 * (eta + rng.normal(size=len(x)))
    result = dissd.fit(dealt(x, y), l1_ratio=l1_ratio, **NET)
    net = result.to_dict()["elastic_net"]
    theirs = ElasticNet(alpha=net["chosen"], l1_ratio=l1_ratio, tol=1e-12).fit(
        x / x.std(axis=0), y / y.std()
    )
    assert np.abs(result.coefficients[1:] * x.std(axis=0) / y.std() - theirs.coef_).max() < 5e-4
    assert np.argmin(net["held_out_loss"]) == net["penalties"].index(net["chosen"])
    assert result.table.se[1:].notna().all()
    assert (
        max(np.prod(shape) for e in result.to_dict()["exchanges"] for shape in e["sums"].values())
        < 150**2
    )


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_optimality_conditions_on_sparse_codes(loss):
    rng = np.random.default_rng(1)
    x, pool = codes(rng, 2500, 150), codes(rng, 5000, 150)
    eta = x @ (0.4 * rng.normal(size=150) * (rng.random(150) < 0.5)) - 1
    y = 1.0 * (rng.poisson(np.exp(eta)) if loss == "poisson" else rng.random(2500) < expit(eta))
    time, more = rng.exponential(np.exp(-eta)), {"unlabelled": pool}
    table = x
    if loss == "cox":
        table, more = sparse.hstack([x, time[:, None]], "csr"), {"time": "x150"}
    result = dissd.fit(dealt(table, y), loss=loss, **more, **NET)
    x, beta, penalty = (
        x.toarray(),
        result.coefficients[-150:],
        result.to_dict()["elastic_net"]["chosen"],
    )
    if loss == "cox":
        gradient = -sm.PHReg(time, x, y, strata=np.arange(2500) % 5).score(beta)
    else:
        gradient = x.T @ (result.predict(x) - y)
        assert result.rounds <= 20
    pull = (-gradient / x.std(axis=0) / 2500 - penalty * beta * x.std(axis=0) / 2) / (penalty / 2)
    assert np.abs(pull - np.sign(beta))[beta != 0].max() < 0.01
    assert np.abs(pull[beta == 0]).max() < 1.01


def test_the_held_out_loss_is_that_of_refits_without_each_fold():
    rng, x, eta = dense(rows=400, terms=40, size=0.15)
    x, y = (x - x.mean(axis=0)) / x.std(axis=0), eta + rng.normal(size=400)
    y = (y - y.mean()) / y.std()
    net = dissd.fit(dealt(x, y), **NET).to_dict()["elastic_net"]
    fold = folds(Scaled(Dense(np.c_[np.ones(400), x]), y), b"")
    errors = [
        ElasticNet(alpha=net["chosen"]).fit(x[fold != k], y[fold != k]).predict(x[fold == k])
        - y[fold == k]
        for k in range(5)
    ]
    assert min(net["held_out_loss"]) == pytest.approx(
        np.mean(np.concatenate(errors) ** 2) / 2, rel=3e-3
    )


def test_folds_keep_a_patient_together_and_follow_the_secret_and_not_the_order():
    rng = np.random.default_rng(0)
    x, y, patient = (
        1.0 * (rng.random((600, 4)) < 0.2),
        1.0 * (rng.random(600) < 0.3),
        np.arange(600) // 3,
    )
    found = folds(Scaled(Dense(x), y, clusters=patient), b"one")
    assert (found.reshape(-1, 3).std(axis=1) == 0).all()
    assert np.bincount(found).min() > 80
    assert (found != folds(Scaled(Dense(x), y, clusters=patient), b"two")).mean() > 0.5
    x = rng.normal(size=(600, 4))
    assert (
        folds(Scaled(Dense(x), y), b"")[::-1] == folds(Scaled(Dense(x[::-1]), y[::-1]), b"")
    ).all()


@pytest.mark.parametrize(("rows", "chosen"), [(900, "elastic-net"), (2000, "all")])
def test_auto_notices_many_effects_and_sparse_warns(rows, chosen):
    rng, x, eta = dense(rows=rows, size=2.5 / rows**0.5)
    sites = dealt(x, eta + rng.normal(size=rows))
    assert dissd.fit(sites).settings["select"] == chosen
    assert "many_effects" in codes_of(dissd.fit(sites, select="sparse"))
    few = dealt(x, x[:, 0] - x[:, 70] + rng.normal(size=rows))
    assert dissd.fit(few).table.equals(dissd.fit(few, select="sparse").table)


@pytest.mark.parametrize("select", ["sparse", "elastic-net"])
def test_an_exposure_is_adjusted_for_every_term(select):
    rng, x, eta = dense()
    x[:, 0] = rng.random(len(x)) < expit(2 * (eta - x[:, 0] * np.polyfit(x[:, 0], eta, 1)[0]))
    y = 0.5 * eta + rng.normal(size=len(x))
    result = dissd.fit(dealt(x, y), exposure="x0", select=select)
    pooled = sm.OLS(y, sm.add_constant(x)).fit()
    assert result.table.estimate["x0"] == pytest.approx(pooled.params[1], abs=1e-5)
    assert result.table.se["x0"] == pytest.approx(pooled.bse[1], rel=0.15)
    assert result.to_dict()["terms"][1]["imbalance"] < 1e-6


def test_no_p_value_for_a_finding_that_the_imbalance_could_explain():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3000, 300))
    u = x[:, 1:].sum(axis=1) / 299**0.5
    x[:, 0], y = u + 0.5 * rng.normal(size=3000), 0.4 * u + rng.normal(size=3000)
    tight = Policy(secure_limits=Limits(least_cell=0, working_share=0.05, least_spread=1.25))
    result = Hospitals(dealt(x, y), tight, outcome="y", exposure="x0", select="sparse").run()
    row = result.table.loc["x0"]
    assert row.estimate / row.se > 5
    assert np.isnan(row.p_value)
    assert "imbalance" in codes_of(result)


@pytest.mark.parametrize("loss", [*LOSSES, "cox"])
def test_under_secure_sums_and_new_policies_with_a_validation(loss, tmp_path):
    frame = clinic(loss, rows=900)
    left = "Surv(time, y)" if loss == "cox" else "y"
    options = {"site_column": "site", "formula": f"{left} ~ age + dose + ward", "loss": loss}
    hospitals = Hospitals(frame, Policy(study_wide=STUDY_WIDE), validate=True, **options, **NET)
    result = hospitals.run()
    truth = pd.Series({"age": 0.04, "dose": -0.3, "ward[T.b]": 0.5})
    assert ((result.table.estimate - truth).abs() / result.table.se).max() < 3.5
    (judged,) = result.to_dict()["validation"]
    assert judged["held_out"] == "folds"
    assert judged["calibration_slope_low"] < 1.3
    assert judged["calibration_slope_high"] > 0.9
    result.write(tmp_path)
    assert "Held-out loss by penalty" in (tmp_path / "report.html").read_text(encoding="utf-8")
    *replies, refusal = (reply for _, reply in hospitals.replies("west", "train.path"))
    assert not any(reply.sums or reply.own or reply.info for reply in replies)
    assert "estimates" in refusal.message


def test_a_site_in_the_clear_refuses_a_fold_of_few_rows():
    frame = clinic(rows=300)
    frame = frame[(frame.site != "west") | (frame.groupby("site").cumcount() < 16)]
    hospitals = Hospitals(
        frame,
        Policy(secure_sums=False),
        site_column="site",
        formula="y ~ age + dose",
        secure_sums=False,
        **NET,
    )
    with pytest.raises(RefusalError, match=r"site 'west': a fold.*least_difference"):
        hospitals.run()


@pytest.mark.parametrize("loss", ["linear", "logistic"])
def test_sites_that_differ_lead_the_output_with_the_estimates_within_them(loss):
    sites, _, options = many_effects.unlike_sites(np.random.default_rng(3), None, loss)
    result, own = dissd.fit(sites, **options), dissd.fit(sites, site_intercepts=True, **options)
    assert codes_of(result)[0] == "sites_differ"
    assert "--site-intercepts" in result.warnings[0]
    assert result.summary().index("Within sites") < result.summary().index("Adj. p")
    within = pd.DataFrame(result.to_dict()["within_sites"]["terms"]).set_index("name")
    exact = own.table.loc[within.index]
    assert (
        (within[["estimate", "se"]] - exact[["estimate", "se"]]).abs().max(axis=1) < 0.1 * exact.se
    ).all()


def test_sites_that_are_alike_are_seldom_said_to_differ():
    rngs = map(np.random.default_rng, range(60))
    fits = (dissd.fit(dealt(rng.normal(size=(300, 4)), rng.normal(size=300))) for rng in rngs)
    assert sum("within_sites" in fit.to_dict() for fit in fits) <= 3


@pytest.mark.parametrize("lacking", [["a"], ["total"], ["a", "b", "total"]])
def test_imputation_does_not_hide_a_total_beside_its_items(lacking):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"]).eval("total = a + b")
    frame["y"] = 0.3 * frame.a + rng.normal(size=600)
    frame[lacking] = frame[lacking].mask(rng.random((600, len(lacking))) < 0.2)
    terms = dissd.fit([frame[k::3] for k in range(3)], outcome="y", impute=3).to_dict()["terms"]
    assert "linear combination of 'a' and 'b'" in terms[-1]["reason"]
    assert abs(terms[1]["estimate"] - 0.3) < 3 * terms[1]["se"] < 0.25


@pytest.mark.parametrize("varies", [False, True])
def test_a_patients_gaps_are_not_imputed_as_if_they_were_other_patients(varies):
    sites, _, options = many_effects.visits(np.random.default_rng(0), None, varies)
    imputed = dissd.fit(sites, **options | {"impute": 20}).to_dict()["terms"][1]
    assert imputed["fraction_missing"] > 0.25
    assert abs(imputed["estimate"] - 0.5) < 3 * imputed["se"]


def test_nearly_collinear_columns_give_no_wild_score_in_any_order(shared_data):
    meats = pd.read_csv(shared_data / "wide" / "meats.csv")
    for seed in range(6):
        rows = meats.sample(215, random_state=seed)
        table = dissd.fit([rows[k::5] for k in range(5)], outcome="fat", select="sparse").table[1:]
        assert (table.estimate / table.se).abs().max() < 5


def test_rounding_does_not_choose_among_the_channels_of_a_spectrum(shared_data):
    meats = pd.read_csv(shared_data / "wide" / "meats.csv")
    y, x = meats.pop("fat").to_numpy(), meats.to_numpy()
    pooled = sm.OLS(y, sm.add_constant(x)).fit()
    for seed in (2, 3):  # With these, a sparse fit kept 62 and 24 channels.
        moved = x * (1 + 1e-15 * np.random.default_rng(seed).normal(size=x.shape))
        result = dissd.fit([(moved[k::5], y[k::5]) for k in range(5)])
        assert "too closely to choose among them" in result.warnings[0]
        assert result.rounds < 20
        assert (result.table.se / pooled.bse).min() > 0.5


@pytest.mark.parametrize(
    ("name", "outcome"), [("biopsies", "y"), ("credit_card", "card"), ("cells", "class")]
)
def test_ordinary_tables_converge(name, outcome, shared_data):
    frame = pd.read_csv(shared_data / "wide" / f"{name}.csv")
    frame = frame.sample(min(len(frame), 1000), random_state=0)
    assert dissd.fit([frame[k::5] for k in range(5)], outcome=outcome, loss="logistic").valid
