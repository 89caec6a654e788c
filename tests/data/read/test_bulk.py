"""The compiled path through a large file gives the table that the usual path gives."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dissd.data.read.columns import cells
from dissd.data.read.options import Reading
from dissd.data.read.text import bulk, delimited
from dissd.support.errors import InputError

ODD_CELLS = [
    *(
        "",
        " ",
        "NA",
        "nan",
        "inf",
        "-99",
        "1e3",
        "+2",
        "007",
        " 5",
        "1.",
        ".5",
        "0x1F",
        "1_0",
        "<1",
    ),
    *(
        '"a""b"',
        '"a"b"c"',
        'a"b',
        '"open',
        ' "a;b,c"',
        '"two\nlines"',
        "é",
        "\xa0",
        "−1",
        "1,5",
        "1.5",
    ),
]
ODD_LINES = ["", "{s}{s}{s}{s}", "{header}", "a remark", "Total{s}1{s}2{s}{s}", "1{s}2", "\r"]


def outcome(data, smallest, needed=None, **reading):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bulk, "SMALLEST", smallest)
        for module in (bulk, cells):
            patch.setattr(module, "SITES", 40)
        try:
            table = delimited.read_delimited(data, Reading(**reading), "a.csv", needed)
        except InputError as error:
            return str(error)
    return table if needed else (table.digest(), table.notes, table.lines.tolist())


def export(separator=",", decimal=".", gap="", rows=260):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "id": [f"P{k}" for k in range(rows)],
            "x": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(50, 20, rows).round(4)),
            "dose": rng.choice([0.5, 1.1, 2.0], rows),
            "g": rng.choice(["mild", "a, b", None], rows),
            "y": rng.normal(size=rows),
        }
    )
    return frame.to_csv(index=False, sep=separator, decimal=decimal, na_rep=gap)


@settings(max_examples=150)
@given(
    form=st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ",")]),
    gap=st.sampled_from(["", "NA", "-99"]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16"]),
    odd=st.lists(
        st.tuples(st.integers(1, 260), st.sampled_from([0, 1, 2, -1]), st.sampled_from(ODD_CELLS)),
        max_size=2,
    ),
    inserted=st.lists(st.tuples(st.integers(0, 270), st.sampled_from(ODD_LINES)), max_size=1),
    missing=st.sampled_from([(), ("-99",)]),
)
def test_both_paths_give_the_same_table(form, gap, end, encoding, odd, inserted, missing):
    lines, separator = export(*form, gap).splitlines(), form[0]
    for line, column, cell in odd:
        parts = lines[line].split(separator)
        parts[column] = cell
        lines[line] = separator.join(parts)
    for line, text in inserted:
        lines.insert(line, text.format(s=separator, header=lines[0]))
    data = (end.join(lines) + end).encode(encoding, "replace")
    assert outcome(data, 0, missing=missing) == outcome(data, 10**9, missing=missing)


@pytest.mark.parametrize("form", [(",", ".", ""), (";", ",", "NA")])
def test_an_ordinary_export_takes_the_compiled_path(monkeypatch, form):
    measured, add = [], cells.Interpreter.add_measurements
    monkeypatch.setattr(delimited, "table_from_rows", None)
    monkeypatch.setattr(
        cells.Interpreter,
        "add_measurements",
        lambda *given: measured.append(given[1]) or add(*given),
    )
    assert len(outcome(("Export\n" + export(*form) + "\nEnd of report\n").encode(), 0)[2]) == 260
    assert measured == ["x", "y"]


def test_columns_go_unread_unless_they_could_settle_something():
    def columns(text, needed):
        return outcome(text.encode(), 0, needed).columns

    everything = ("id", "x", "dose", "g", "y")
    assert columns(export(), ["Y", "x"]) == ("x", "y")
    assert columns(export().replace("P99,", "P98,"), ["y", "x"]) == ("id", "x", "y")
    assert columns(export(), ["y", "absent"]) == everything
    assert columns(export(gap="NA"), ["y", "g"]) == everything
    assert columns(export() + "Total,1,2,,3\n", ["y", "x"]) == everything
