"""Delimited text, as hospitals export it."""

import csv
import gzip
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dissd.data.read.options import Reading
from dissd.data.read.sources import read_table
from dissd.data.tables import limits
from dissd.support.errors import InputError

NAN = np.nan


def numbers(table, name):
    assert table.column(name).kind == "number"
    return [None if np.isnan(v) else v for v in table.column(name).values]


def labels(table, name):
    column = table.column(name)
    assert column.kind == "category"
    return [None if code < 0 else column.labels[code] for code in column.codes]


def one_column(cells, separator=";"):
    return "\n".join([f"x{separator}g", *(f"{cell}{separator}a" for cell in cells)])


_LEVELS = ["mild", "sévère", "a, b", "x;y", 'the "rest"', None]
_ROWS = st.lists(
    st.tuples(
        st.none() | st.integers(-(10**8), 10**8).map(lambda k: k / 100),
        st.sampled_from(_LEVELS),
        st.floats(allow_nan=False, allow_infinity=False),
    ),
    max_size=8,
)


@given(
    rows=_ROWS,
    order=st.permutations(range(3)),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Ward export"]], [["Export", "", ""], [], ["By:", "lab", ""]]]),
    pad=st.sampled_from(["", " ", "\xa0"]),
    spacer=st.sampled_from([[], [[]], [["", "", ""]]]),
)
def test_the_form_of_a_file_changes_nothing(
    read, rows, order, separator, decimal, encoding, line_end, quoting, title, pad, spacer
):
    rows = [(1.25, "mild", 0.5), *rows]

    def written(cell):
        text = repr(cell).replace(".", decimal) if isinstance(cell, float) else cell or ""
        return pad + text + pad

    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows(title)
    for row in [("dose", "Größe", "lab value"), *rows]:
        writer.writerows([[written(row[k]) for k in order], *spacer])
    table = read(buffer.getvalue().encode(encoding))
    found = numbers(table, "dose"), labels(table, "größe"), numbers(table, "lab value")
    assert list(zip(*found, strict=True)) == rows


@given(st.lists(st.text(',;"\n\r 01.-aeNA#é\0', max_size=25), min_size=5, max_size=5))
def test_any_text_is_a_table_or_an_input_error(read, texts):
    for content in [*texts, *("a,b\n" + text for text in texts)]:
        try:
            table = read(content)
        except InputError:
            continue
        assert all(len(table.column(name).values) == len(table) for name in table.columns)


@pytest.mark.parametrize(
    ("cells", "reading", "expected"),
    [
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1,234", "2,000.5"], {}, [1234, 2000.5]),
        (["1.234", "2.000,5"], {}, [1234, 2000.5]),
        (["1 234,5", "1\u202f000"], {}, [1234.5, 1000]),
        (["1'234.5", "−2", "+3", "1E3", ".5"], {}, [1234.5, -2, 3, 1000, 0.5]),
        (["1,234", "12"], {"decimal": ","}, [1.234, 12]),
        (["1,234", "12"], {"decimal": "."}, [1234, 12]),
        (["1.234", "12"], {"thousands": "."}, [1234, 12]),
        (["1", "NA", "n/a", ".", "?", "#N/A", "NULL"], {}, [1, *[None] * 6]),
        (["1", "-99.0", "Unknown"], {"missing": (-99, "unknown")}, [1, None, None]),
        (["1,5", "-99,0"], {"missing": "-99"}, [1.5, None]),
    ],
)
def test_numbers(read, cells, reading, expected):
    assert numbers(read(one_column(cells), **reading), "x") == expected


def test_another_column_settles_the_decimal_mark_and_a_note_says_so(read):
    assert numbers(read("a;b\n1,234;0,5\n"), "a") == [1.234]
    table = read('a,b\n"1,234",0.5\n')
    assert numbers(table, "a") == [1234]
    assert table.notes == ("the comma is read as a thousands mark in column 'a'",)
    assert numbers(read("a,b\n1.234,5\n"), "a") == [1.234]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "12"], "--decimal"),
        (["1.234", "12"], "--decimal"),
        (["1,5", "2.5"], "mixed with text"),
        (["1.5", "2.5", "<0.5"], "mixed with text.*'<0.5' in line 4 of site.csv"),
        (["<0.5"] * 9 + ["0.7"], "mixed with text"),
        (["1", "2", "-"], "mixed with text"),
        (["1_000", "2"], "mixed with text"),
        ([f"{k}0 kg" for k in range(1, 12)], "mixed with text"),
        (["good", "NA", "poor"], "--missing NA or --not-missing NA"),
    ],
)
def test_an_unclear_column_stops_only_a_model_that_uses_it(read, study, cells, message):
    table = read("\n".join(["y;z;x", *(f"{k % 3};{k % 2};{c}" for k, c in enumerate(cells))]))
    for model in ({"outcome": "y"}, {"formula": "y ~ x"}):
        with pytest.raises(InputError, match=message):
            study(table, **model).stacked("x")
    assert study(table, outcome="y", exclude="x").design.terms == ("z",)


def test_na_among_text_follows_the_way_that_the_file_writes_gaps(read):
    as_level, as_gap = read("x,g\n1,NA\n,good\n"), read("x,g\n1,NA\nNA,good\n")
    assert labels(as_level, "g") == ["NA", "good"]
    assert "'NA' is read as a level in column 'g'" in as_level.notes[0]
    assert labels(as_gap, "g") == [None, "good"]
    assert "'NA' is read as a gap in columns 'x' and 'g'" in as_gap.notes[0]
    assert labels(read("x,g\n1,NA\n,good\n", missing="NA"), "g") == [None, "good"]
    assert labels(read("x,g\n1,NA\nNA,good\n", not_missing="NA"), "g") == ["NA", "good"]
    assert read("x,g\n,NA\nNA,good\n1,good\n").column("g").kind == "unclear gap"


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["2020-01-31", "2021-02-01 10:30:00"], "date"),
        (["31/01/2020", "1.2.21", "3 Feb 2020", "05JAN2020"], "date"),
        (["20200131", "20210201", "19991231"], "date"),
        (["007", "120", "007"], "code"),
        (["<50", "50-59", "60-69", "70+"], "category"),
        (["10 mg", "20 mg", "placebo"], "category"),
        (["None", "mild", "None"], "category"),
        (["", ""], "empty"),
    ],
)
def test_kinds(read, cells, kind):
    assert read(one_column(cells)).column("x").kind == kind


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nx;g;h\n1;a;u\n2;b;v\n",
        "# made, by, hand\nx,g,h\n1,a,u\n2,b,v\n",
        "Vitals,,Other\nx,g,h\n1,a,u\n2,b,v\n",
        ",,,\n,x,g,h\n,1,a,u\n,2,b,v\n",
        "x,g,h,\n1,a,u,\n2,b,v\n",
        "x,g,h\n1,a,u\nx,g,h\n2,b,v\n",
        "x,g,h\n1,a,u\n2,b,v\nTotal,,\n\n(2 rows affected)\n",
        "x,g,h\n1,a,u\n2,b,v\n\x1a",
        " x | g | h\n---+---+---\n 1 | a | u\n 2 | b | v\n(2 rows)\n",
        "x  g   h\n1  a   u\n2  b   v\n",
        "x,g,h,x\n1,a,u,1\n2,b,v,2\n",
    ],
)
def test_what_surrounds_the_table_is_skipped(read, text):
    table = read(text)
    assert table.columns == ("x", "g", "h")
    assert (numbers(table, "x"), labels(table, "h")) == ([1, 2], ["u", "v"])


def test_a_row_of_data_is_never_taken_for_a_title_or_a_remark(read):
    assert len(read("a,,c\nu,v,w\np,q,r\n")) == 2
    assert len(read("g,x,z\nvery ill,1,2\nwell,3,4\nvery ill,,\n")) == 3
    assert len(read("kind,x\ntotal,1\npartial,3\npartial,4\ntotal,2\n")) == 4


def test_a_quoted_cell_may_span_lines(read):
    table = read('x,g,z\n1,"first, then\nsecond",3\n4,b,6\n')
    assert (labels(table, "g"), table.place(1)) == (
        ["first, then second", "b"],
        "line 4 of site.csv",
    )


def test_row_names_are_identifiers(read):
    for text in (",x,g\n0,5,a\n1,6,b\n2,7,c\n", '"x" "g"\n"1" 5 "a"\n"2" 6 "b"\n"3" 7 "c"\n'):
        table = read(text)
        assert (table.column("column 1").kind, numbers(table, "x")) == ("identifier", [5, 6, 7])


def test_other_alphabets_and_compression(read):
    text = "возраст,состояние\n" + "50,тяжёлое состояние\n60,удовлетворительное\n" * 5
    assert read(text.encode("cp1251")).columns == ("возраст", "состояние")
    assert read(text.encode("koi8-r"), encoding="koi8-r").columns == ("возраст", "состояние")
    assert read(gzip.compress(text.encode())).digest() == read(text).digest()


def test_the_header_row_can_be_named(read):
    table = read("a,b\n\n2019,2020\n5,6\n", header_row=3)
    assert (table.columns, table.place(0)) == (("2019", "2020"), "line 4 of site.csv")


@pytest.mark.parametrize(
    ("content", "reading", "message"),
    [
        ("", {}, "no table"),
        ("a,b\n", {}, "no rows"),
        ("1,2\n3,4\n", {}, "--header-row"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", {}, "line 3 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,5,6\n7,8,9\n", {}, "line 3 has 4 cells"),
        ('a,b,c\n1,2,"x\n4,5,y\n7,8,z\n', {}, "quotation mark in line 2"),
        ('a,b\n1,"x\n4,y\n7,z\n', {}, "quotation mark in line 2"),
        ('a,b,c\n1,"x,3\n4,y",6\n', {}, "quotation mark in line 2"),
        (bytes(range(256)), {}, "not text"),
        ("a,é\n1,2\n".encode("cp1252"), {"encoding": "utf-8"}, "--encoding"),
        (b"\x1f\x8bxx", {}, "damaged"),
        (b"PK\x03\x04xx", {}, "cannot be read as Excel"),
        ("a,b\n1,2\n", {"decimal": ";"}, "--decimal must be"),
        ("a,b\n1,2\n", {"encoding": "rot13"}, "--encoding must be"),
    ],
)
def test_an_unreadable_file_gets_a_clear_message(read, content, reading, message):
    with pytest.raises(InputError, match=message):
        read(content, **reading)


def test_two_different_columns_of_one_name_cannot_be_used(read, study):
    table = read("y,x,x,z\n1,2,3,4\n2,2,4,5\n")
    assert study(table, formula="y ~ z").design.terms == ("z",)
    with pytest.raises(InputError, match="'x' appears more than once"):
        study(table, formula="y ~ x")


def test_absent_files_and_misspelt_options(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="did you mean 'separator'"):
        Reading.from_mapping({"seperator": ";"})


def test_limits(read, study, monkeypatch):
    with pytest.raises(InputError, match="limit is 50,000"):
        read(",".join(f"c{k}" for k in range(50_001)))
    many = read("y,g\n" + "".join(f"{k % 7},{k % 1001}.5\n" for k in range(3003)))
    with pytest.raises(InputError, match="more than 1,000 levels"):
        study(many, formula="y ~ C(g)")
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    for content in (b"a,b\n" * 100, gzip.compress(b"a,b\n" * 100)):
        with pytest.raises(InputError, match="larger than the limit"):
            read(content)


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (["0", "1", "2", "3+"] * 3, "category"),
        (["1", "2", "unknown"] * 3, "category"),
        (["0", "1", "2"] * 9 + ["<0.5"], "mixed"),
        (["<5", "<5", "6", "9", "12"], "mixed"),
        (["1", "2", "3", "1,2", "1,3", "3,2"], "unclear number"),
        (["1", "2", "1,5", "2,5", "5"], "number"),
        (["mild", *[""] * 30], "text"),
    ],
)
def test_codes_ticks_and_remarks(read, cells, kind):
    assert read(one_column(cells)).column("x").kind == kind


def test_ticked_options_do_not_settle_the_decimal_mark(read):
    text = 'dx,x\n"1,3",1.234\n3,2.345\n1,5\n'
    assert numbers(read(text), "x") == [1.234, 2.345, 5]
    assert numbers(read(text, decimal=","), "dx") == [1.3, 3, 1]


@pytest.mark.parametrize(
    ("name", "count", "kind"),
    [("record_id", 4, "identifier"), ("mrn", 30, "identifier"), ("hospital_id", 30, "category")],
)
def test_text_identifiers_may_repeat(read, name, count, kind):
    text = f"{name},y\n" + "".join(f"A{k},1\n" * count for k in range(25))
    assert read(text).column(name).kind == kind


@pytest.mark.parametrize("names", [["2", "5", "9"], ['"7"', '"3"', '"ann"']])
def test_row_names_may_skip(read, names):
    table = read('"x"\t"y"\n' + "".join(f"{name}\t{k}\t1\n" for k, name in enumerate(names)))
    assert numbers(table, "x") == [0, 1, 2]


def test_two_rows_of_names_need_a_choice(read):
    text = "Patient,Outcome\nage,y\n50,1.5\n61,2.5\n72,0.5\n"
    with pytest.raises(InputError, match=r"line 1 and line 2.*--header-row"):
        read(text)
    assert read(text, header_row=2).columns == ("age", "y")


def test_each_line_of_a_quoted_cell_may_have_as_many_commas_as_a_row(read):
    assert numbers(read('x,g,y\n70,"fever, cough\nseen, home",0.5\n60,well,1\n'), "x") == [70, 60]
