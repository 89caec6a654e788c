"""Survival columns that would mislead: flags of censoring, survivors without a time, and dates."""

import numpy as np
import pandas as pd
import pytest
from helpers import clinic

import dissd


def estimates(frame, left, **options):
    model = {"site_column": "site", "loss": "cox", "formula": f"Surv({left}) ~ age + dose"}
    result = dissd.fit(frame, **model, **options)
    return [*result.table.estimate, result.to_dict()["survival"]["time_at_risk"]]


@pytest.fixture
def frame():
    frame = clinic("cox").assign(time=lambda f: np.ceil(f.time))
    entered = pd.Timestamp("2019-12-01") + pd.to_timedelta(frame.index, "D")
    return frame.assign(entered=entered, left=entered + pd.to_timedelta(frame.time, "D"))


@pytest.mark.parametrize("name", ["CNSR", "censored", "isCensored", "os_cens", "alive"])
def test_a_flag_of_censoring_needs_its_event_named(frame, name):
    frame[name] = 1 - frame.y
    with pytest.raises(dissd.InputError, match=f"'{name}' may mark the rows without an event"):
        estimates(frame, f"time, {name}")
    assert estimates(frame, f"time, {name}", event=0) == estimates(frame, "time, y")


@pytest.mark.parametrize(("column", "every"), [("time", 1), ("y", 1), ("time", 4)])
def test_a_site_whose_survivors_are_half_recorded_is_named(frame, column, every):
    lacks = (frame.site == "west") & (frame.y == 0) & ((every == 1) | (frame.index % every > 0))
    frame.loc[lacks, column] = np.nan
    with pytest.raises(dissd.InputError, match=r"west.*censored"):
        estimates(frame, "time, y")


@pytest.mark.parametrize("written", [None, "%Y-%m-%d", "%Y%m%d", "%Y-%m-%dT%H:%M:%SZ"])
def test_two_dates_give_days(frame, written, tmp_path):
    wanted = estimates(frame, "time, y")
    if written:
        frame.to_csv(frame := tmp_path / "dates.csv", index=False, date_format=written)
    assert estimates(frame, "left - entered, y") == pytest.approx(wanted)


def test_a_duration_is_in_days(frame):
    frame["stay"] = (frame.left - frame.entered) / 2
    assert estimates(frame, "stay, y") == pytest.approx(estimates(frame, "time / 2, y"))


@pytest.mark.parametrize("left", ["left, y", "entered, left, y", "left - time, y"])
def test_a_date_is_no_time(frame, left):
    with pytest.raises(dissd.InputError, match="is a date; subtract"):
        estimates(frame, left)


def test_dates_that_countries_read_differently_are_refused(frame, tmp_path):
    frame.to_csv(tmp_path / "dates.csv", index=False, date_format="%d/%m/%Y")
    with pytest.raises(dissd.InputError, match="write them as 2024-01-31"):
        estimates(tmp_path / "dates.csv", "left - entered, y")
