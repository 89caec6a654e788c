"""The layout of plain events, a cohort table, and what is said about bad input."""

import io

import pandas as pd
import pytest
from extracting import EVENTS, PATIENTS, RECIPE, extracted, from_events

from dissd import InputError
from dissd.extraction.source import open_source

WEIGHTS = "1,2020-02-01,W,70,kg\n1,2020-02-02,W,160,lb\n"


def measuring(weight):
    return {"covariates": {"windows": [30], "measurements": {"weight": weight}}}


def test_the_file_holds_the_table(tmp_path):
    frame, notices = from_events(tmp_path, out=tmp_path / "out" / "table.parquet")
    assert frame.to_dict("list") == {
        "person_id": [1, 2],
        "treatment": ["new", "old"],
        "age": [70, 60],
        "sex": ["female", "male"],
        "bleed": [1, 0],
        "bleed_days": [5, 10],
        "code_flu_30": [1, 0],
    }
    assert notices == []
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out" / "table.parquet"), frame)


def test_what_is_left_out_is_counted(tmp_path):
    events = EVENTS + "9,2020-01-01,flu,,\n,2020-01-01,flu,,\n2,,flu,,\n2,20190101,B,,\n" + WEIGHTS
    frame, notices = from_events(
        tmp_path, measuring({"concepts": "W", "unit": "kg"}), events=events
    )
    assert notices == [
        "left out 1 row of table 'events' with an empty 'patient'",
        "left out 1 row of table 'events' with an empty 'date'",
        "left out 1 row of table 'events' without a known patient",
        "1 patient had the outcome 'bleed' before the index date; their 'bleed' and 'bleed_days' "
        "are empty",
        "the measurement 'weight' leaves out 1 value in 'lb', as its unit is 'kg'",
    ]
    assert (frame.weight[0], frame.bleed.isna().tolist()) == (70, [False, True])


def test_a_cohort_table_and_observation_from_the_events(tmp_path):
    cohort = {"table": "cohort", "treatment": {"new": 1, "old": [2]}, "earlier_outcome": "keep"}
    frame, notices = from_events(
        tmp_path,
        {"cohort": cohort, "covariates": {"windows": [30], "exclude": ["N"]}},
        patients="patient,year_of_birth,sex\n1,1950,F\n2,1960,M\n",
        events=EVENTS + "1,2020-03-09,visit,,\n",
        cohort="cohort_definition_id,subject_id,cohort_start_date\n2,1,2020-03-06\n1,2,2020-03-01\n",
    )
    assert frame.iloc[:, [1, 4, 5]].to_numpy().tolist() == [["old", 0, 4], ["new", 0, 1]]
    assert list(frame.columns[6:]) == ["code_B_30", "code_flu_30"]
    assert "observation ends at each patient's last event" in notices[1]


@pytest.mark.parametrize(
    ("recipe", "files", "message"),
    [
        ({}, {"events": None}, "no table 'events'"),
        ({}, {"events": EVENTS.replace("date", "day")}, "'events' has no column 'date'"),
        ({}, {"events": EVENTS + "1,01/02/2020,x,,\n"}, r"'date' has 1 cell.*'01/02/2020'"),
        ({}, {"events": EVENTS + "1,2020-02-30,x,,\n"}, r"'date' has 1 cell.*'2020-02-30'"),
        ({}, {"events": EVENTS + "1,2020-02-03,x,,,,,\n"}, "table 'events'"),
        ({}, {"events": EVENTS.replace("\n1", "\n7").replace("\n2", "\n8")}, "known patient"),
        ({}, {"patients": PATIENTS + "2,1999-01-01,M,,,\n"}, "one patient's id to another"),
        ({}, {"events": EVENTS.replace(",O,", ",P,")}, "arm 'old' is empty: no patient"),
        ({"cohort": RECIPE["cohort"] | {"washout": 900}}, {}, "'new' is empty: 1 had under 900"),
        (measuring(["W"]), {"events": EVENTS + WEIGHTS}, "'weight' has mixed units"),
        (measuring(["W"]), {"events": EVENTS + "1,2020-02-01,W,<5,\n"}, "'value' has 1 cell"),
        ({"outcomes": {"age": ["B"]}}, {}, "'outcomes.age': another column"),
        ({"covariates": {"windows": [0]}}, {}, "0 is no number of days"),
        ({"covariates": {"window": [30]}}, {}, "did you mean 'windows'"),
        ({"layout": "omop"}, {}, r"list of ids, such as \[192671\]"),
        ({"cohort": {"treatment": {"a": ["N"], "b": ["N"]}}}, {}, "both arms list 'N'"),
    ],
)
def test_bad_input_is_named(tmp_path, recipe, files, message):
    with pytest.raises(InputError, match=message):
        from_events(tmp_path, recipe, **files)


def test_a_recipe_stays_text_and_a_password_secret_and_the_database_as_it_is(
    tmp_path, postgres, monkeypatch
):
    code = "N\\'); DROP TABLE events; -- %s"
    texts = {"patients": PATIENTS, "events": EVENTS.replace(",N,", f",{code},")}
    url = postgres(
        {name: pd.read_csv(io.StringIO(text), dtype=str) for name, text in texts.items()}
    )
    cohort = {"treatment": {"new": [code], "old": ["O"]}}
    assert extracted(tmp_path, url, RECIPE | {"cohort": cohort})[0].bleed_days.tolist() == [5, 10]
    cohort = {"table": "events; DROP TABLE events", "treatment": {"a": 1, "b": 2}}
    with pytest.raises(InputError, match="no table 'events; DROP"):
        extracted(tmp_path, url, RECIPE | {"cohort": cohort})
    with open_source(url) as source, pytest.raises(Exception, match="read-only transaction"):
        source.backend.con.execute("CREATE TABLE more (x int)")
    monkeypatch.setenv("PGPASSWORD", "wrong-one")
    for source, cause in (
        (url, "authentication failed"),
        (url.replace("@", ":wrong-one@"), "PGPASSWORD"),
    ):
        with pytest.raises(InputError, match=cause) as caught:
            extracted(tmp_path, source, RECIPE)
        assert "wrong-one" not in str(caught.value)
