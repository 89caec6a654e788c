"""The site whose column means something else is named, with and without secure sums."""

import numpy as np
import pandas as pd
import pytest
from helpers import clinic

import dissd
from benchmarks.hospitals import Hospitals
from dissd.data.read.options import Reading
from dissd.data.survey.unlike import unlike_sites
from dissd.launch.sites import site_tables
from dissd.strategy.analyses.table_one import table_one

COX = {"site_column": "site", "formula": "Surv(time, y) ~ age + dose + trt", "loss": "cox"}
FAULTS = {
    "1 and 2": ("trt", lambda x: x + 1, "coded otherwise"),
    "-1 and 1": ("trt", lambda x: 2 * x - 1, "coded otherwise"),
    "stages from 1": ("stage", lambda x: x + 1, "coded otherwise"),
    "months": ("time", lambda x: x / 30.4375, "far lower"),
    "micromoles": ("dose", lambda x: 88.4 * x, "far higher"),
    "pounds": ("age", lambda x: 2.2 * x, "far higher"),
    "year of birth": ("age", lambda x: 2024 - x, "far higher"),
}


def cohort(fault=None, site="west"):
    frame = clinic("cox").assign(trt=np.arange(600) % 2, stage=np.arange(600) % 7 // 2)
    if fault:
        name, change, _ = FAULTS[fault]
        frame[name] = frame[name].where(frame.site != site, change(frame[name]))
    return frame


def remarks(warnings):
    return [text.partition(" than")[0] for text in warnings if "than at the others" in text]


@pytest.mark.parametrize("site", ["north", "west"])
@pytest.mark.parametrize("fault", FAULTS)
def test_only_the_odd_site_and_column_are_named(fault, site):
    name, _, verdict = FAULTS[fault]
    said = unlike_sites(site_tables(cohort(fault, site), "site", Reading()), None)
    assert remarks(said) == [f"column '{name}' is {verdict} at site '{site}'"]


def test_a_fit_a_table_and_a_validation_all_say_so():
    sound, wrong = dissd.fit(cohort(), **COX), cohort("1 and 2")
    assert not remarks(sound.warnings)
    for found in (
        dissd.fit(wrong, **COX),
        dissd.describe(wrong, site_column="site"),
        dissd.validate(sound, wrong, site_column="site"),
    ):
        assert remarks(found.warnings) == ["Column 'trt' is coded otherwise at site 'west'"]
    assert not remarks(dissd.fit(cohort("stages from 1"), **COX).warnings)  # It is no term.


@pytest.mark.parametrize("fault", [None, "1 and 2", "months", "micromoles"])
def test_under_secure_sums_a_hospital_tells_only_the_column_and_the_way(fault):
    hospitals = Hospitals(cohort(fault), **COX)
    name, _, verdict = FAULTS.get(fault, (None,) * 3)
    expected = [f"Column '{name}' is {verdict} at site 'west'"] if fault else []
    assert remarks(hospitals.run().warnings) == expected
    ((_, reply),) = hospitals.replies("west", "query.unlike")
    word = verdict and verdict.removeprefix("far ").split()[0]
    assert reply.info == ({"unlike": {name: word}} if fault else {})
    assert {**reply.sums, **reply.own, **reply.masked} == {}
    hospitals.run(table_one)
    ((_, reply),) = hospitals.replies("west", "query.cohort_unlike")
    assert reply.info == ({"unlike": {name: word}} if fault else {})


@pytest.mark.parametrize(
    ("name", "column"),
    [("gusto", "regl"), ("ist", "COUNTRY"), ("brca", "region"), ("rhc", "site"), ("lung", "inst")],
)
def test_real_sites_that_mean_the_same_are_not_named(shared_data, name, column):
    frame = pd.read_csv(shared_data / f"{name}.csv", keep_default_na=False, na_values=[""])
    frame = frame.drop(columns=["grpl", "grps", "HOSPNUM"], errors="ignore")  # They number sites.
    assert unlike_sites(site_tables(frame, column, Reading()), None) == []
