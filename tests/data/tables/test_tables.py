"""Tables from frames, arrays and the files of other programs."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import scipy.sparse

from dissd.data.read.arrays import array_table
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table, read_table
from dissd.data.tables.table import Table
from dissd.support.errors import InputError

FRAME = pd.DataFrame(
    {
        "y": [1.234, 2.5, 0.0, 4.0],
        "dose": [1.125, np.nan, 3.375, 7.0],
        "sex": ["male", "female", "male", "female"],
        "seen": [datetime.date(2020, 1, day) for day in (1, 2, 3, 4)],
    }
)

WRITERS = {
    "a.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1),
    "a.parquet": FRAME.to_parquet,
    "a.dta": lambda path: FRAME.astype({"seen": "datetime64[s]"}).to_stata(path, write_index=False),
    "a.sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "a.por": lambda path: pyreadstat.write_por(FRAME, path),
    "a.xpt": lambda path: pyreadstat.write_xport(FRAME, path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows_and_refuses_a_cut_file(tmp_path, study, name):
    path = tmp_path / name
    WRITERS[name](path)
    (rows,) = study(path, outcome="y").rows
    np.testing.assert_allclose(rows.x, [[1, 1.125], [1, 3.375], [0, 7]], rtol=1e-14)
    np.testing.assert_allclose(rows.y, [1.234, 0, 4], rtol=1e-14)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read as"):
        read_table(path)


@pytest.mark.parametrize("name", ["a.sav", "a.dta"])
def test_value_labels_are_levels_but_one_label_does_not_make_a_factor(tmp_path, study, name):
    frame = pd.DataFrame({"y": [1.0, 2, 3], "arm": [2, 1, 2], "age": [50, 99, 61]})
    labels = {"arm": {1: "placebo", 2: "drug"}, "age": {99: "unknown"}}
    write = pyreadstat.write_sav if name == "a.sav" else pyreadstat.write_dta
    write(frame, tmp_path / name, variable_value_labels=labels)
    with pytest.raises(InputError, match="'age' holds numbers mixed with text"):
        study(tmp_path / name, outcome="y")
    agreed = study(read_table(tmp_path / name, Reading(missing=("unknown",))), outcome="y")
    assert agreed.design.terms == ("arm[T.drug]", "age")
    assert agreed.stacked("x").tolist() == [[1, 50], [1, 61]]


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.to_excel(book, sheet_name="first", index=False)
        FRAME.assign(z=["0,5", "1,5", "2", "3"])[:3].to_excel(book, sheet_name="more", index=False)
    with pytest.raises(InputError, match="--sheet"):
        read_table(tmp_path / "a.xlsx")
    for sheet in ("MORE", "2"):
        table = read_table(tmp_path / "a.xlsx", Reading(sheet=sheet))
        assert table.column("z").values.tolist() == [0.5, 1.5, 2]
        assert table.column("dose").values[0] == 1.125


def test_pandas_types(study):
    frame = pd.DataFrame(
        {
            "y": pd.array([1, 2, 3, None], "Int64"),
            "flag": pd.array([True, False, None, True], "boolean"),
            "text": pd.array(["b", "NA", "b", "b"], "string"),
            "objects": np.array([1, 2.5, None, 4], object),
            "when": pd.to_datetime(["2020-01-01"] * 4, utc=True),
            "lists": [[1], [2], [3], [4]],
        }
    )
    agreed = study(frame, outcome="y")
    assert agreed.design.terms == ("flag[T.True]", "text[T.NA]", "objects")
    assert agreed.stacked("x").tolist() == [[1, 0, 1], [0, 1, 2.5]]
    assert agreed.stacked("unlabelled").tolist() == [[1, 0, 4]]


def test_missing_codes_apply_to_frames_and_arrays():
    x, reading = np.array([[1.0], [-99.0]]), Reading(missing=("-99",))
    for source in (x, (x, [1, 2]), pd.DataFrame(x), array_table(x)):
        assert as_table(source, reading).column("x0").missing.tolist() == [False, True]
    assert x[1, 0] == -99


def test_arrays_of_every_sort():
    assert array_table(scipy.sparse.eye_array(2)).numbers.toarray().tolist() == [[1, 0], [0, 1]]
    assert np.isnan(array_table(np.ma.masked_equal([[1, 2]], 2)).numbers[0, 1])
    table = array_table(pd.DataFrame({"Y": [1, 2]}), pd.Series(["b", "a"], index=[7, 3]))
    assert (table.columns, table.outcome) == (("Y", "y_"), "y_")
    assert table.column("y_").cell(0) == "b"
    for x, y in [
        ([1, 2], None),
        ([["a"]], None),
        ([[1j]], None),
        ([[1], [2]], [1]),
        ([[1], []], 1),
    ]:
        with pytest.raises(InputError):
            array_table(x, y)


def test_a_stray_cell_in_y_does_not_make_it_a_category(study):
    with pytest.raises(InputError, match="'y'"):
        study((np.eye(3), [1.5, "<0.5", 2])).stacked("y")


def test_split_keeps_labels_as_written_and_types_from_the_whole_file(read):
    sites = read("site,x,g\n007,1,a\n010,2,b\n007,<3,a\n").split("SITE")
    assert {name: len(table) for name, table in sites.items()} == {"007": 2, "010": 1}
    assert sites["010"].columns == ("x", "g")
    assert (sites["010"].column("x").kind, sites["010"].column("g").labels) == ("mixed", ("b",))
    assert list(read("site,x\n1.1,1\n1.10,2\n2,3\n").split("site")) == ["1.1", "1.10", "2"]
    assert list(read("site,x\nYork,1\nyork ,2\n").split("site")) == ["York"]


def test_a_row_without_a_site_is_counted_and_left_out(read):
    (only,) = read("site,x\na,1\n,2\na,3\n").split("site").values()
    assert (only.column("x").values.tolist(), only.lines.tolist()) == ([1, 3], [2, 4])
    assert only.notes == ("the study leaves out 1 row in which the site column 'site' is empty",)
    with pytest.raises(InputError, match="'site' is empty; give the rows a site"):
        read("site,x\n,1\n,2\n").split("site")


def test_bytes_round_trip_and_the_digest_follows_the_cells(read):
    table = read("Title\ny,g,x,code\n0.1,é,<1,007\n,b,2,010\n")
    copy = Table.from_bytes(table.to_bytes())
    assert (copy.notes, copy.place(1), copy.digest()) == (
        table.notes,
        table.place(1),
        table.digest(),
    )
    assert copy.column("code").labels == ("007", "010")
    assert read("y;g;x;code\n0.1;é;<1;007\n;b;2;010\n", "b.csv").digest() == table.digest()
    assert read("y,g,x,code\n0.2,é,<1,007\n,b,2,010\n").digest() != table.digest()
    with pytest.raises(InputError):
        Table.from_bytes(table.to_bytes()[:-30])
