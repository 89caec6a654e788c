"""What statistical packages, spreadsheets and pandas hold besides their cells."""

import io
import struct
import subprocess
import sys
import zipfile
import zlib

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dissd.data.read.columns.decimals import restored, untruncated, widened
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table, read_table
from dissd.data.tables.codebook import Codebook, Entry
from dissd.support.errors import InputError

TYPED = [6.1, 99.9, 0.3, 5.7, 1234.56]
Y = [1.5, 0.25, 4.0, 2.0, 9.5]


@given(st.lists(st.tuples(st.integers(-999_999, 999_999), st.integers(0, 12)), min_size=1))
def test_six_typed_digits_come_back_from_32_bits(numbers):
    typed = np.array([float(f"{digits}e-{places}") for digits, places in numbers])
    assert widened(typed.astype(np.float32)).tolist() == typed.tolist()


def test_true_doubles_are_left_alone():
    rng = np.random.default_rng(0)
    for values in (rng.normal(size=99), 1e9 + rng.random(99), 2.0 ** -np.arange(30), [1, 1 + 1e-8]):
        assert restored(np.array(values)).tolist() == list(values)


def test_short_sas_numbers():
    cut = (np.array(TYPED[:4]).view(np.uint64) >> np.uint64(32) << np.uint64(32)).view(np.float64)
    assert untruncated(cut, 20).tolist() == TYPED[:4] != cut.tolist()


SINGLES = {
    "frame": lambda f, _: f,
    "nullable": lambda f, _: f.astype({"x0": "Float32"}),
    "arrow": lambda f, _: f.astype({"x0": "float32[pyarrow]"}),
    "objects": lambda f, _: f.assign(x0=pd.Series(list(f.x0.to_numpy()), dtype=object)),
    "widened": lambda f, _: f.astype(float),
    "arrays": lambda f, _: (f[["x0"]].to_numpy(), f.y),
    "a.dta": lambda f, path: f.to_stata(path, write_index=False),
    "a.parquet": lambda f, path: f.to_parquet(path),
    "a.sav": lambda f, path: pyreadstat.write_sav(f.astype(float), path),
    "a.por": lambda f, path: pyreadstat.write_por(f.assign(x0=TYPED), path),
    "a.xlsx": lambda f, path: f.astype(float).to_excel(path, index=False),
    "a.csv": lambda f, path: f.to_csv(path, index=False, float_format="%.8g"),
}


@pytest.mark.parametrize("name", SINGLES)
def test_32_bit_floats_are_the_decimals_that_were_typed(tmp_path, name):
    made = SINGLES[name](pd.DataFrame({"x0": np.float32(TYPED), "y": Y}), tmp_path / name)
    table = as_table(tmp_path / name if "." in name else made, Reading(missing=("99.9",)))
    np.testing.assert_array_equal(table.column("x0").values, [6.1, np.nan, *TYPED[2:]])


@pytest.fixture(params=["sav", "dta"])
def labelled(request, tmp_path):
    def labelled(codes, labels, **reading):
        frame = pd.DataFrame({"y": np.sqrt(np.arange(len(codes)) + 2), "x": np.int32(codes)})
        path = tmp_path / f"a.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(
            frame, path, variable_value_labels={"x": labels}
        )
        return read_table(path, Reading(**reading))

    return labelled


@pytest.mark.parametrize("missing", ["9", "Unknown"])
def test_missing_matches_a_code_or_a_label(labelled, study, missing):
    table = labelled([2, 9, 1, 2], {1: "never", 2: "ever", 9: "unknown"}, missing=missing)
    agreed = study(table, formula="y ~ x")
    assert (agreed.design.terms, agreed.stacked("x").tolist()) == (("x[T.ever]",), [[1], [0], [1]])
    assert study(table, formula="y ~ I(x * 2)").stacked("x").tolist() == [[4], [2], [4]]


def test_partly_repeatedly_and_idly_labelled_numbers(labelled, study):
    def terms(table, **entry):
        book = Codebook({"x": Entry(**entry)}, partial=True) if entry else None
        return study(table, book, formula="y ~ x").design.terms

    scale = labelled(range(11), {0: "no pain", 10: "worst pain"})
    assert study(scale, formula="y ~ x").stacked("x")[:, 0].tolist() == list(range(11))
    assert "read as numbers" in scale.notes[0]
    assert terms(labelled([1, 2, 3], {99: "unknown"})) == ("x",)
    assert terms(labelled([1, 2, 3], {1: "a", 3: "c"})) == ("x[T.2]", "x[T.c]")
    repeated = labelled([1, 3, 4, 1], {1: "first", 3: "other", 4: "other"})
    assert terms(repeated) == ("x[T.other]",)
    book = Codebook({"x": Entry(type="category", levels=("1", "3", "4"))}, partial=True)
    assert study(repeated, book, formula="y ~ x").stacked("x").tolist()[1:3] == [[1, 0], [0, 1]]
    unsafe = labelled(range(10), {0: "none", 9: "don't know"})
    with pytest.raises(InputError, match=r"only some have a value label.*--missing.*codebook"):
        terms(unsafe)
    assert terms(unsafe, missing=("9",)) == ("x",)


def test_a_code_for_no_answer_is_never_a_number(labelled, study):
    table = labelled([1, 2, 9, 2], {1: "poor", 2: "good", 9: "Refused"})
    with pytest.raises(InputError, match=r"label marks a gap.*--missing.*'Refused' in row 3"):
        study(table, formula="x ~ y").stacked("y")


def test_labelled_text(tmp_path):
    labels = {"x": {"M": "male", "F": "female", "U": "unknown"}}
    frame = pd.DataFrame({"x": ["M", "U", "F"]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels)
    for missing in ("U", "unknown"):
        column = read_table(tmp_path / "a.sav", Reading(missing=missing)).column("x")
        assert (column.labels, column.codes.tolist()) == (("female", "male"), [1, -1, 0])


@pytest.mark.parametrize(
    ("form", "shown"), [("sav", "DATE11"), ("xpt", "DATE9."), ("dta", "%td"), ("dta", "%tc")]
)
def test_an_impossible_date_spoils_nothing(tmp_path, study, form, shown):
    frame, path = (
        pd.DataFrame({"y": Y, "x": TYPED, "seen": [1, 2, 3, 4, 1e30]}),
        tmp_path / f"a.{form}",
    )
    write = getattr(pyreadstat, "write_xport" if form == "xpt" else f"write_{form}")
    write(frame, path, variable_format={"seen": shown})
    assert study(path, outcome="y").design.terms == ("x",)


def test_an_odd_column_stops_only_a_model_that_uses_it(tmp_path, study):
    frame = pd.DataFrame({"y": Y, "x": TYPED, "odd": ["abcd", "b", "b", "abcd", "b"]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav")
    (tmp_path / "a.sav").write_bytes((tmp_path / "a.sav").read_bytes().replace(b"abcd", b"a\xffcd"))
    odd = pa.array([b"\xff"] * 5).view(pa.string())
    far = pa.array([2**31 - 1] * 5, pa.date32())
    pq.write_table(pa.table({"y": Y, "x": TYPED, "odd": odd, "far": far}), tmp_path / "a.parquet")
    for source in (tmp_path / "a.sav", tmp_path / "a.parquet", frame.assign(odd=1j)):
        assert study(source, formula="y ~ x").stacked("x")[:, 0].tolist() == TYPED
        for model in ({"formula": "y ~ odd"}, {"outcome": "y"}):
            with pytest.raises(InputError, match=r"'odd' has a type or characters.*--encoding"):
                study(source, **model)


@pytest.mark.parametrize(
    "write",
    [
        pyreadstat.write_xport,
        pyreadstat.write_sav,
        lambda frame, path: frame.to_stata(path, version=114),
        lambda frame, path: frame.to_stata(path, version=118),
    ],
)
def test_the_encoding_can_be_named(tmp_path, read, write):
    write(pd.DataFrame({"g": ["QQQQ", "b", "b"]}), tmp_path / "a.dta")
    data = (tmp_path / "a.dta").read_bytes().replace(b"QQQQ", "боль".encode("cp1251"))
    assert read(data, "b.dta", encoding="cp1251").column("g").labels == ("боль", "b")


@pytest.mark.parametrize(("version", "library"), [(5, 240), (8, 240), (5, 0)])
def test_a_transport_file_with_two_data_sets(tmp_path, read, version, library):
    parts = []
    for name, frame in (("DM", {"age": TYPED, "y": Y}), ("VS", {"sbp": [120.5, 130.5]})):
        path = tmp_path / "a.xpt"
        pyreadstat.write_xport(
            pd.DataFrame(frame), path, table_name=name, file_format_version=version
        )
        parts.append(path.read_bytes())
    data = parts[0] + parts[1][library:]
    with pytest.raises(InputError, match="'DM' and 'VS'; choose one with --sheet"):
        read(data)
    assert read(data, sheet="dm").column("age").values.tolist() == TYPED
    assert read(data, sheet=2).column("sbp").values.tolist() == [120.5, 130.5]


def test_case_weights_are_named(tmp_path, read):
    frame = pd.DataFrame({"note": ["x" * 20] * 5, "y": Y, "survey_weight": TYPED})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", column_labels=["A note", "", "Weight"])
    data = bytearray((tmp_path / "a.sav").read_bytes())
    assert not read(bytes(data)).notes
    data[76:80] = struct.pack("<i", 5)
    assert "case weights in column 'survey_weight'" in read(bytes(data)).notes[0]


def test_only_a_declared_order_chooses_the_reference(tmp_path, study):
    cells, path = ["never", "ever", "never", "ever", "ever"], tmp_path / "a.parquet"
    table = pa.table({"y": Y, "g": pa.array(cells).dictionary_encode()})
    pq.write_table(table, path)
    for source in (path, table):
        assert study(source, outcome="y").design.terms == ("g[T.never]",)
    pd.DataFrame({"y": Y, "g": pd.Categorical(cells, ["never", "ever"])}).to_parquet(path)
    assert study(path, outcome="y").design.terms == ("g[T.ever]",)


def test_indexes_that_disagree():
    frame = pd.DataFrame({"x": TYPED, "y": Y}, index=list("abcde"))
    for y in (frame.y[::-1], frame[["y"]][::-1], frame.y.set_axis(list("bcdef"))):
        with pytest.raises(InputError, match="indexes of X and y disagree"):
            as_table((frame[["x"]], y))
    assert not as_table((frame[["x"]], frame.y)).notes
    assert "by position" in as_table((frame[["x"]], frame.y.reset_index(drop=True))).notes[0]


def workbook(change):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["y", "ward", "x"])
    for row in range(30):
        book.active.append([(row + 2) ** 0.5, "abc"[row // 10], row % 7])
    change(book.active)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("stray", ["C2", "XFD1048576"])
def test_merged_and_hidden_cells(read, stray):
    def change(sheet):
        sheet.merge_cells("B2:B11")
        sheet.row_dimensions[7].hidden = sheet.column_dimensions["C"].hidden = True
        sheet[stray] = 0

    table = read(workbook(change))
    assert table.column("ward").codes.tolist() == [0] * 10 + [1] * 10 + [2] * 10
    for note in ("merged in lines 2, 3", "hides line 7,", "hides column 'x'"):
        assert note in " ".join(table.notes)


def test_cells_that_do_not_state_their_place(read):
    def change(sheet):
        sheet["B5"].value, sheet["B5"].number_format = None, "0.0"

    source, buffer = zipfile.ZipFile(io.BytesIO(workbook(change))), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b' r="C5"', b""))
    assert read(buffer.getvalue()).digest() == read(workbook(change)).digest()


def bomb(declared):
    """A sheet that unpacks to 5 GB: one block of spaces, over and over."""
    packer = zlib.compressobj(wbits=-15)
    block = packer.compress(b" " * 10**7) + packer.flush(zlib.Z_FULL_FLUSH)
    buffer, source = io.BytesIO(), zipfile.ZipFile(io.BytesIO(workbook(lambda sheet: None)))
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in source.namelist():
            is_sheet = name.endswith("sheet1.xml")
            archive.writestr(name, block * 500 + packer.flush() if is_sheet else source.read(name))
            if is_sheet:
                member = archive.getinfo(name)
                member.compress_type, member.file_size = zipfile.ZIP_DEFLATED, declared
    return buffer.getvalue()


CAPPED = """
import resource, sys, psutil, python_calamine
from dissd.data.read.text import delimited
from dissd.data.read import formats
from dissd.data.read import sources
from dissd.support.errors import InputError
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 300 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sys.argv[1:]:
    try:
        print(len(sources.read_table(path)))
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_workbooks_keep_within_a_cap_on_memory(tmp_path):
    files = {
        workbook(lambda sheet: sheet.cell(1_048_576, 100, "stray")): "30",
        workbook(lambda sheet: sheet.parent.create_sheet().cell(1_048_576, 16_384, 1)): "30",
        workbook(lambda sheet: [sheet.cell(k, k, 1) for k in range(40, 9000)]): "beyond the limit",
        bomb(5 * 10**9): "larger than the limit of 2 GB",
        bomb(1000): "damaged",
    }
    paths = [tmp_path / f"{k}.xlsx" for k in range(len(files))]
    for path, data in zip(paths, files, strict=True):
        path.write_bytes(data)
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for line, expected in zip(done.stdout.splitlines(), files.values(), strict=True):
        assert line == expected or (not expected.isdecimal() and expected in line)
