"""What TRIPOD asks of a prediction model: its use, its spread over sites, and its equation."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import clinic
from statsmodels.stats.contingency_tables import Table2x2
from statsmodels.stats.meta_analysis import combine_effects

import dissd
from benchmarks.calibration.variation import patients
from benchmarks.hospitals import Hospitals
from dissd.client.governance.policy import Policy

MODEL = {"site_column": "site", "loss": "logistic", "formula": "y ~ age + dose + ward"}


def page(result, folder):
    result.write(folder)
    return (folder / "report.html").read_text(encoding="utf-8")


def table_rows(text, section):
    part = text.partition(f'<section id="{section}">')[2].partition("</section>")[0]
    rows = (re.sub(r"</t[hd]>", "|", row) for row in re.findall(r"<tr.*?</tr>", part, re.S))
    return [
        [cell.strip() for cell in html.unescape(re.sub("<.*?>", "", row)).split("|")[:-1]]
        for row in rows
    ]


@pytest.mark.parametrize("how", [{}, {"weights": "w", "secure_sums": True}])
def test_net_benefit_is_that_of_the_pooled_rows(how):
    model, frame = dissd.fit(clinic("logistic"), **MODEL), clinic("logistic", 1500, seed=1)
    frame["w"] = 1 + frame.index % 3 * bool(how)
    rows = dissd.validate(model, frame, site_column="site", **how).to_dict()["validation"][0][
        "net_benefit"
    ]
    risk, ill, w = model.predict(frame), frame.y == 1, frame.w
    assert len(rows) > 6
    for row in rows:
        treated, odds = risk > row["threshold"], row["threshold"] / (1 - row["threshold"])
        assert row == pytest.approx(
            {
                "threshold": row["threshold"],
                "model": np.average(treated * (ill - odds * ~ill), weights=w),
                "treat_all": np.average(ill - odds * ~ill, weights=w),
                "sensitivity": np.average(treated[ill], weights=w[ill]),
                "specificity": np.average(~treated[~ill], weights=w[~ill]),
                "ppv": np.average(ill[treated], weights=w[treated]),
                "npv": np.average(~ill[~treated], weights=w[~treated]),
            }
        )


def test_no_two_cuts_of_the_risks_set_few_patients_apart():
    record = Hospitals(clinic("logistic", 1500), Policy(), **MODEL, validate=True).run().to_dict()
    overall, events = record["validation"][0], record["events"]
    assert len(overall["net_benefit"]) > 3
    below = [
        [events * (1 - r["sensitivity"]), (1500 - events) * r["specificity"]]
        for r in overall["net_benefit"]
    ]
    points = [
        [p["n"] * p["observed"], p["n"] * (1 - p["observed"])] for p in overall["calibration"]
    ]
    cuts = np.unique(np.round([[0, 0], *below, *np.cumsum(points, axis=0)]), axis=0)
    assert np.diff(cuts, axis=0).min() >= record["least_cell"] > 1


def test_sites_that_blur_their_own_groups_give_no_decision_curve():
    result = dissd.fit(clinic("logistic"), **MODEL, validate=True, least_cell=5)
    assert "net_benefit" not in result.to_dict()["validation"][0]


def test_calibration_reaches_the_high_risks(shared_data):
    model = MODEL | {"site_column": "regl", "formula": "day30 ~ age + Killip + sysbp + pulse"}
    frame = pd.read_csv(shared_data / "gusto.csv").query("regl <= 6")
    points = dissd.fit(frame, **model, validate=True).to_dict()["validation"][0]["calibration"]
    assert points[-1]["expected"] > 0.7
    assert sum(point["n"] for point in points) == len(frame)


def test_the_spread_between_sites_agrees_with_statsmodels():
    frame = patients(np.random.default_rng(0), "logistic", 12, 300, 0.4)[0]
    result = dissd.fit(frame, **MODEL | {"formula": "y ~ x"}, validate=True)
    overall, *own = result.to_dict()["validation"]
    logs = np.log(pd.DataFrame(own).filter(like="observed_over_expected").to_numpy().T)
    wanted = combine_effects(logs[0], ((logs[2] - logs[1]) / 3.919928) ** 2, method_re="pm")
    reach = 2.228139 * np.sqrt(wanted.tau2 + wanted.sd_eff_w_re**2)
    found = overall["between_sites"]["observed_over_expected"]
    assert found["sd"] ** 2 == pytest.approx(wanted.tau2, rel=1e-3)
    assert np.log([found["low"], found["high"]]) == pytest.approx(
        wanted.mean_effect_re + reach * np.array([-1, 1]), rel=1e-3
    )
    names = re.findall(r"^(\d+) ", result.summary().partition("\nSite ")[2], re.M)
    assert names[:12] == list(map(str, range(12)))


@pytest.mark.parametrize(
    "curve", ["bs(age, df=5)", 'cr(age, df=3, constraints="center")', "poly(age, 2)"]
)
def test_a_reader_can_work_out_a_prediction_from_the_page(curve, tmp_path):
    result = dissd.fit(
        clinic("logistic"), **MODEL | {"formula": f"y ~ {curve} * ward + dose"}, validate=True
    )
    rows = table_rows(page(result, tmp_path), "equation")
    for age in (20.0, 47.0, 61.0, 72.0, 99.0):
        values, eta = {"Intercept": 1, "ward[T.b]": 1, "ward[T.c]": 0, "dose": 2}, 0.0
        for label, text in rows[1:]:
            if label.startswith("Add a curve"):
                times = values.get(label.partition(", times ")[2], 1)
            elif label in values:
                eta += values[label] * float(text.replace("\u2212", "-"))
            else:
                low, high = (re.search(rf"{word} (\S+)", label) for word in ("from", "to"))
                if (not low or float(low[1]) <= age) and (not high or age < float(high[1])):
                    eta += times * pd.eval(
                        text.replace("×", "*").replace("^", "**"), local_dict={"x": age}
                    )
        patient = pd.DataFrame({"age": [age], "ward": "b", "dose": 2})
        assert eta == pytest.approx(result.predict(patient, scale="linear")[0], abs=1e-3)


def test_levels_have_their_events_and_crude_ratios(tmp_path):
    frame = clinic("logistic")
    rows = table_rows(page(dissd.fit(frame, **MODEL, validate=True), tmp_path), "levels")
    counts = pd.crosstab(frame.ward, frame.y).loc[["b", "a"], [1.0, 0.0]]
    wanted, own = Table2x2(counts.to_numpy()), next(row for row in rows if row[0] == "b")
    assert own[2].startswith(f"{counts.iloc[0, 0]} (")
    assert own[3:] == [
        f"{wanted.oddsratio:.2f}",
        "{:.2f} to {:.2f}".format(*wanted.oddsratio_confint()),
    ]

    frame.loc[frame.index[frame.ward == "c"][2:], "y"] = 0
    frame.loc[frame.index[frame.ward == "c"][:2], "y"] = 1
    record = dissd.fit(frame, **MODEL, validate=True, least_cell=5).to_dict()
    assert record["level_events"] == {"ward": dict.fromkeys("abc")}


def test_a_plain_fit_of_one_term_says_no_more_than_it_should(tmp_path):
    text = page(
        dissd.fit(clinic("logistic"), **MODEL | {"formula": "y ~ dose"}, exposure="dose"), tmp_path
    )
    assert not re.search(r"Holm|Adjusted|adjusted p|id=.(equation|variation)", text)
