"""Rows and cells that are not patients."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import dissd
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table, read_table
from dissd.support.errors import InputError

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


def patients(rows=120, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": [f"P{k}" for k in range(rows)],
            "ward": np.repeat(["a", "b", "c", "d"], rows // 4),
            "age": rng.normal(60, 10, rows).round(1),
            "y": rng.normal(5, 1, rows).round(2),
        }
    )


def summary(frame, statistic, digits=6, **labels):
    numbers = frame[["age", "y"]].agg(statistic).round(digits)
    return pd.DataFrame([{"id": "", "ward": "", **labels, **numbers}])


def by_ward(frame, statistic, label, order=1):
    parts = [
        [rows, summary(rows, statistic, 2, ward=label.format(ward))][::order]
        for ward, rows in frame.groupby("ward")
    ]
    return [part for pair in parts for part in pair]


LAYOUTS = {
    "sums": lambda f: [f, summary(f, "sum")],
    "means": lambda f: [f, summary(f, "mean", 2)],
    "sds": lambda f: [f, summary(f, "std", 3)],
    "labelled": lambda f: [f, summary(f, "sum", id="Total (n=120)")],
    "stale": lambda f: [f, summary(f[:70], "sum", id="Grand total")],
    "several": lambda f: [f, *(summary(f, s, id=s) for s in ("mean", "std", "min", "max"))],
    "several unlabelled": lambda f: [f, *(summary(f, s, 2) for s in ("sum", "median", "max"))],
    "another language": lambda f: [f, summary(f, "sum", id="Yhteensä")],
    "on top": lambda f: [summary(f, "sum"), f],
    "subtotals": lambda f: [*by_ward(f, "sum", "{} Total"), summary(f, "sum", ward="Grand Total")],
    "bare subtotals": lambda f: [*by_ward(f, "sum", "{}"), summary(f, "sum")],
    "means of groups": lambda f: by_ward(f, "mean", "Average {}"),
    "bare means of groups": lambda f: by_ward(f, "mean", "{}"),
    "subtotals above": lambda f: by_ward(f, "sum", "{}", -1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("form", ["frame", *WRITERS])
def test_summaries_are_skipped_in_every_format(tmp_path, form, layout):
    frame = patients()
    source = pd.concat(LAYOUTS[layout](frame), ignore_index=True)
    if form != "frame":
        WRITERS[form](source, source := tmp_path / f"a.{form}")
    table = as_table(source)
    np.testing.assert_allclose(table.numbers, frame[["age", "y"]], rtol=1e-14)
    assert table.column("ward").labels == ("a", "b", "c", "d")
    assert "are skipped" in table.notes[-1]


def test_a_subtotal_far_from_both_ends_is_found():
    frame = patients(8000)
    assert len(as_table(pd.concat(by_ward(frame, "sum", "{}")))) == 8000


def test_a_doubtful_row_is_refused_by_line_until_the_option_settles_it(read):
    frame = patients()[["age", "y"]]
    text = pd.concat([frame, frame.mean().round(2).to_frame().T]).to_csv(index=False)
    with pytest.raises(InputError, match=r"line 122 may hold totals.*--summary-rows"):
        read(text)
    assert [len(read(text, summary_rows=choice)) for choice in ("skip", "keep")] == [120, 121]
    frame = patients()
    frame.loc[50, "id"] = "Subtotal"
    with pytest.raises(InputError, match="line 52 may hold"):
        read(frame.to_csv(index=False))


def test_patients_are_not_taken_for_summaries():
    rng = np.random.default_rng(1)
    for _ in range(150):
        rows = int(rng.integers(4, 300))
        age, repeats = rng.normal(60, 10, rows), int(rng.choice([1, 4]))
        columns = {
            "age": age.round(rng.integers(3)),
            "months": (12 * age).round(),
            "visits": rng.poisson(1, rows),
            "cost": rng.lognormal(5, 2, rows).round(-1) * (rng.random(rows) < 0.4),
            "score": rng.integers(1, 6, rows),
            "day": np.arange(rows) * 7,
        }
        frame = pd.DataFrame(columns).sample(n=rng.integers(1, 7), axis=1, random_state=rng)
        frame.insert(0, "response", rng.choice(["SD", "PD", "total", "average", "N"], rows))
        frame = frame.loc[frame.index.repeat(repeats)]
        assert rows < 30 or len(as_table(frame)) == len(frame)


def test_a_prediction_has_a_value_for_each_row_of_a_frame():
    frame = patients()
    result = dissd.fit([frame], formula="y ~ age")
    assert len(result.predict(pd.concat([frame, summary(frame, "sum")]))) == 121


@pytest.mark.parametrize(
    "notes",
    [
        {"A123": "Source: the registry"},
        {"C123": "checked"},
        {"D122": "in mmol/l", "B124": "two patients withdrew", "C124": "see protocol"},
        {"A123": "Exported:", "C123": 2024},
        {"F5": "checked"},
        {"E5": "checked", "E9": "checked"},
        {"F1": "Key", "F2": "mean age", "G2": 60.1, "F3": "mean age"},
        {"H300": 17},
    ],
)
def test_remarks_below_or_beside_the_table(tmp_path, study, notes):
    frame, path = patients(), tmp_path / "a.xlsx"
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, index=False)
        for place, note in notes.items():
            book.sheets["Sheet1"][place] = note
    pd.read_excel(path, header=None, engine="openpyxl").to_csv(
        tmp_path / "a.csv", index=False, header=False
    )
    for table in (read_table(path), read_table(tmp_path / "a.csv", Reading())):
        agreed = study(table, outcome="y")
        assert (len(table), len(agreed.stacked("y"))) == (120, 120)
        assert agreed.design.columns == ("ward", "age")


def test_a_last_patient_with_a_stray_cell_is_no_remark(read):
    for last in ("P9,,<0.5,", ",,<0.5,", "P9,a,unknown,"):
        assert len(read(patients().to_csv(index=False) + last)) == 121
