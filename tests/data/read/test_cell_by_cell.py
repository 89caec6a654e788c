"""A private site's reader, in which no row affects another."""

import numpy as np
import pytest

import dissd
from dissd.data.read.cell_by_cell import read_cell_by_cell
from dissd.data.read.options import Reading
from dissd.data.read.sources import read_table


@pytest.fixture
def read(tmp_path):
    def table_of(text, reading=Reading(), encoding="utf-8", **choices):  # noqa: B008
        (tmp_path / "site.csv").write_bytes(text.encode(encoding))
        return read_cell_by_cell(tmp_path / "site.csv", reading, **choices)

    return table_of


def test_one_row_cannot_change_the_decimal_mark_of_the_others(read, tmp_path):
    text = "dose\tward\n1,250\ta\n2,500\tb\n"
    doses = []
    for last in "1,5\ta\n", "1.5\ta\n":
        doses.append(read(text + last, Reading(decimal=",")).column("dose").values[0])
        doses.append(read_table(tmp_path / "site.csv").column("dose").values[0])
    assert doses == [1.25, 1.25, 1.25, 1250]  # The usual reader goes by the whole file.


def test_a_broken_line_costs_only_itself(read):
    table = read(
        'a,b\r\n1,"x\r\n2,"y, z"\r\n3\r\n\r\n4,\xe9\r\nTRUE,-9\r\n',
        Reading(missing=["-9"]),
        "cp1252",
    )
    assert list(table.column("a").values) == [2, 4, 1]
    assert list(table.column("b").missing) == [False, False, True]
    assert table.notes == ("left out lines 2 and 4, without one cell for each column",)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_site_keeps_the_first_row_of_each_of_its_patients(read, encoding):
    text = "site,mrn,y,note\nWest,007,1,\neast,8,2,\nwest,007,3,\nwest,,4,\n,9,5,\nwest,8,6,\n"
    choices = {"site": ("site", "west"), "patient": "mrn", "offered": ["y"]}
    table = read(text, encoding=encoding, **choices)
    assert np.array_equal(table.column("y").values, [1, 6])
    assert table.columns == ("mrn", "y")
    assert len(read(text, site=("site", "north"))) == 0


def test_identifiers_that_are_equal_only_as_numbers_are_different_patients(read):
    names = ["110101199003070001", "110101199003070002", "12e345", "98e765", "aB", "Ab", "7", "07"]
    assert len(read("id,y\n" + ",1\n".join([*names, ""]), patient="id")) == len(names)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "must name two columns"),
        ("a,a\n1,2\n", "each once"),
        ("a;b\n1,5;2\n", "give its decimal mark"),
        ("PK\x03\x04", "reads no Excel file"),
    ],
)
def test_only_the_header_can_stop_it(read, text, words):
    with pytest.raises(dissd.InputError, match=words):
        read(text)
