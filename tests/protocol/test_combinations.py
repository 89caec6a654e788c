"""Each loss with each pair of options: a right answer among hospitals, or a refusal by name."""

import itertools

import numpy as np
import pytest
from helpers import LOSSES, PROJECT, clinic
from rehearsing import gap

import dissd
from benchmarks.hospitals import Hospitals
from dissd.protocol.combinations import REFUSED

MODEL = {"site_column": "site", "formula": "y ~ age + dose + ward"}
OPTIONS = {
    "weights": "w",
    "cluster": "patient",
    "firth": True,
    "random_intercepts": True,
    "site_intercepts": True,
    "select": "sparse",
    "impute": 5,
}


@pytest.mark.parametrize("pair", list(itertools.combinations(OPTIONS, 2)), ids="-".join)
@pytest.mark.parametrize("loss", [*LOSSES, "cox"])
def test_two_options_under_secure_sums_and_the_default_policy(loss, pair):
    frame = clinic(loss, rows=900).assign(w=np.arange(900) % 3 + 1.0, patient=np.arange(900) // 4)
    if "impute" in pair:
        frame.loc[np.random.default_rng(0).random(900) < 0.2, "dose"] = np.nan
    options = (
        MODEL
        | {"loss": loss, "test": "ward", "keep": "dose"}
        | {name: OPTIONS[name] for name in pair}
    )
    if loss == "cox":
        options["formula"] = "Surv(time, y) ~ age + dose + ward"
    pool = frame.drop(columns=["site", "y"])
    try:
        free = dissd.fit(frame, unlabelled=pool, **options)
    except dissd.InputError as error:
        assert any(str(error).startswith(f"{a} does not go with {b}") for a, b in REFUSED)  # noqa: PT017
        return
    truth = {"age": 0.04, "dose": -0.3}
    for term, value in truth.items():
        assert abs(free.table.estimate[term] - value) < 3.5 * free.table.se[term]
    governed = Hospitals(frame, pool=pool, **options).run().to_dict()
    slopes = [
        {"terms": [t for t in r["terms"] if "site[" not in t["name"]]}
        for r in (governed, free.to_dict())
    ]
    # Their pools differ a little, and hospitals draw imputations from secrets of their own.
    assert gap(*slopes) < (1.5 if "impute" in pair else 0.1 if "select" in pair else 1e-6)


def test_the_docs_list_what_is_refused():
    page = (PROJECT / "docs/reference/analysis.md").read_text()
    rows = (
        page.partition("| Refused with |")[2].partition("\n\n")[0].replace("`", "").splitlines()[2:]
    )
    cells = [[cell.strip() for cell in row.split("|")[1:3]] for row in rows]
    assert {(first, other) for first, others in cells for other in others.split(", ")} == set(
        REFUSED
    )


@pytest.mark.parametrize("loss", [*LOSSES, "cox"])
def test_the_parts_of_a_paper_together_under_the_default_policy(loss):
    frame = clinic(loss, rows=900).assign(w=np.arange(900) % 3 + 1.0, patient=np.arange(900) // 4)
    frame.loc[np.random.default_rng(0).random(900) < 0.2, "age"] = np.nan
    left = "Surv(time, y)" if loss == "cox" else "y"
    options = MODEL | {"loss": loss, "formula": f"{left} ~ dose + age * ward", "select": "grouped"}
    options |= {"exposure": "dose", "validate": True, "impute": 3, "weights": "w"}
    record = Hospitals(frame, cluster="patient", **options).run().to_dict()
    (effect,) = record["exposure"]["effects"]
    assert abs(effect["estimate"] + 0.3) < 3.5 * effect["se"]
    (overall,) = record["validation"]
    assert overall["calibration_slope_low"] < 1.1
    assert overall["calibration_slope_high"] > 0.8
