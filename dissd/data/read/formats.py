"""Spreadsheets and the files of statistical packages, through their own libraries."""

import importlib
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from dissd.data.read.cells import Interpreter
from dissd.data.read.frames import frame_table, written
from dissd.data.read.layout import table_from_rows
from dissd.data.read.options import Reading
from dissd.data.tables.names import Lookup, suggestion
from dissd.data.tables.table import Table, check_size
from dissd.support.errors import InputError
from dissd.support.wording import quoted

_SAS = bytes(12) + bytes.fromhex("c2ea8160b31411cf")
_SIGNATURES = {
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    _SAS: "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
}
_SUFFIXES = {".dta": "Stata", ".por": "SPSS portable"}
_READSTAT = {
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def format_of(data: bytes, suffix: str) -> str | None:
    """By the first bytes where it can be, since exports often carry the wrong suffix."""
    for signature, name in _SIGNATURES.items():
        if data.startswith(signature) and (name != "Parquet" or b"\0" in data):
            return name
    return _SUFFIXES.get(suffix.lower())


def read_format(name: str, data: bytes, reading: Reading, source: str) -> Table:
    if name == "Excel":
        return _read_workbook(data, reading, source)
    with _guarded(name):
        if name == "Parquet":
            frame = _parquet(data)
        elif name == "Stata":
            frame = pd.read_stata(io.BytesIO(data))
        else:
            frame = _readstat(name, data, reading)
    if frame.empty:
        raise InputError("it has no rows")
    return frame_table(frame, source, reading)


@contextmanager
def _guarded(name: str) -> Iterator[None]:
    """Each library has its own errors, whose text may quote a cell."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        raise InputError(
            f"it cannot be read as {name}, and may be damaged or locked by a password; "
            "export it again, or save it as CSV",
            private=" ".join(str(error).split())[:200],
        ) from None


def _library(module: str, name: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {name} files needs an extra; run: pip install 'dissd[{extra}]'"
        ) from None


def _parquet(data: bytes) -> pd.DataFrame:
    file = _library("pyarrow.parquet", "Parquet", "parquet").ParquetFile(io.BytesIO(data))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    frame: pd.DataFrame = file.read().to_pandas()
    return frame.reset_index() if any(frame.index.names) else frame


def _readstat(name: str, data: bytes, reading: Reading) -> pd.DataFrame:
    read = getattr(_library("pyreadstat", name, "spss"), _READSTAT[name])
    settings = {"encoding": reading.encoding} if reading.encoding and "port" not in name else {}
    cells, details = read(io.BytesIO(data), **settings)
    frame: pd.DataFrame = cells
    for column, labels in details.variable_value_labels.items():
        codes = sorted(frame[column].dropna().unique())
        if any(code in labels for code in codes):
            shown = {code: labels.get(code, code) for code in codes}
            order = pd.Index(list(dict.fromkeys(shown.values())), dtype=object)
            frame[column] = pd.Categorical(frame[column].map(shown), order)
    return frame


def _read_workbook(data: bytes, reading: Reading, source: str) -> Table:
    calamine = _library("python_calamine", "Excel", "excel")
    interpreter = Interpreter(reading)
    with _guarded("Excel"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _sheet(book, reading.sheet, interpreter.notes)
        check_size(*(last + 1 for last in sheet.end or (0, 0)))
        cells = sheet.to_python(skip_empty_area=False)
    rows = (
        (line, [written(cell, reading.decimal_mark).replace("\0", "") for cell in row])
        for line, row in enumerate(cells, 1)
    )
    return table_from_rows(rows, interpreter, source)


def _sheet(book: Any, wanted: str | None, notes: list[str]) -> Any:
    names: list[str] = book.sheet_names
    if wanted is not None:
        position = Lookup(names).find(wanted)
        if position is None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            position = int(wanted) - 1
        if position is None:
            raise InputError(f"it has no sheet '{wanted}'; {suggestion(wanted, names)}")
        return book.get_sheet_by_index(position)
    sheets = [book.get_sheet_by_name(name) for name in names]
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1]
    if len(tables) > 1:
        shown = quoted(sheet.name for sheet in tables)
        raise InputError(f"it has tables in the sheets {shown}; choose one with --sheet")
    sheet = max(tables or sheets, key=lambda sheet: sheet.height)
    if len(sheets) > 1:
        notes.append(f"the sheet '{sheet.name}' is read, as no other holds a table")
    return sheet
