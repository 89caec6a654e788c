"""Each site's own effects, and the test that they differ."""

import numpy as np
import pandas as pd
import pytest
from helpers import LOSSES, clinic, pooled_fit

import dissd

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward", "by_site": True}


def compared(frame, **options):
    record = dissd.fit(frame, **(MODEL | options)).to_dict()
    own = pd.DataFrame(record["by_site"]).set_index(["term", "site"])
    return own, pd.DataFrame(record["heterogeneity"]).set_index("term")


@pytest.mark.parametrize("loss", ["linear", "logistic", "poisson"])
def test_a_sites_effect_is_its_fit_with_the_other_terms_held(loss):
    frame = clinic(loss, rows=3000)
    own, _ = compared(frame, loss=loss)
    pooled = pooled_fit(frame, MODEL["formula"], loss).params
    west = frame[frame.site == "west"]
    held = pooled["age"] * west.age + west.ward.map(lambda w: pooled.get(f"ward[T.{w}]", 0))
    if loss == "linear":
        expected = pooled_fit(west.assign(y=west.y - held), "y ~ dose", loss)
    else:
        alone = dissd.fit(
            [west.assign(held=held)], formula="y ~ dose + offset(held)", loss=loss, firth=True
        )
        expected = pd.Series({"params": alone.table.estimate, "bse": alone.table.se})
    found = own.loc["dose", "west"]
    assert found.estimate == pytest.approx(expected.params["dose"], abs=1e-4 * found.se)
    overall = pooled_fit(frame, MODEL["formula"], loss).bse["dose"]
    assert found.se * found.weight**0.5 == pytest.approx(overall, rel=0.05)
    assert found.rows == len(west)
    assert own.weight["dose"].sum() == pytest.approx(1)


@pytest.mark.parametrize("loss", ["linear", "huber", "median"])
def test_the_term_that_differs_is_found(loss):
    frame = clinic(rows=1500)
    frame["y"] += 0.5 * frame.dose * (frame.site == "west")
    tests = compared(frame, loss=loss)[1]
    assert tests.p_value["dose"] < 1e-3 < tests.p_value["age"]


@pytest.mark.parametrize("loss", LOSSES)
def test_small_sites_that_do_not_differ(loss):
    p_values = []
    for seed in range(8):
        frame = clinic(loss, rows=400, seed=seed)
        frame = frame.assign(site=np.arange(400) % 16, code=1 * (np.arange(400) % 13 == 0))
        p_values += compared(frame, loss=loss, formula="y ~ age + dose + ward + code")[
            1
        ].p_value.tolist()
    assert np.mean(np.array(p_values) < 0.05) <= 0.15
    assert 0.3 < np.mean(p_values) < 0.7


def test_shuffled_lengths_of_stay_do_not_differ(shared_data):
    frame, p_values = pd.read_csv(shared_data / "medpar.csv", dtype={"provnum": str}), []
    model = {
        "site_column": "provnum",
        "formula": "y ~ hmo + white + age80 + type",
        "loss": "poisson",
    }
    for seed in range(4):
        frame["y"] = np.random.default_rng(seed).permutation(frame.los.to_numpy())
        p_values += compared(frame, **model)[1].p_value.tolist()
    assert np.mean(np.array(p_values) < 0.05) <= 0.1


def test_a_site_that_lacks_the_reference_level_has_no_estimate_against_it():
    frame = clinic()
    own, tests = compared(frame[~((frame.site == "west") & (frame.ward == "a"))])
    assert own.estimate[:, "west"].isna().to_dict() == {
        "ward[T.b]": True,
        "ward[T.c]": True,
        "age": False,
        "dose": False,
    }
    assert tests.sites.tolist() == [2, 2, 3, 3]


def test_a_term_that_separates_at_one_site_costs_no_estimate():
    frame = clinic("logistic")
    frame.loc[(frame.site == "west") & (frame.ward == "c"), "y"] = 1.0
    own, tests = compared(frame, loss="logistic")
    assert own.se.notna().all()
    assert tests.p_value["ward[T.c]"] < 1e-3


def test_copies_of_patients_do_not_make_sites_differ():
    frame = clinic().assign(patient=np.arange(600))
    once, copied = compared(frame)[1], compared(pd.concat([frame] * 4), cluster="patient")[1]
    assert copied.q.tolist() == pytest.approx(once.q.tolist(), rel=0.02)
