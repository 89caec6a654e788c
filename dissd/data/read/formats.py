"""Telling a file's format, and handing it to its reader."""

from dissd.data.read.frames import frame_table
from dissd.data.read.options import Reading
from dissd.data.read.programs.guard import guarded
from dissd.data.read.programs.packages import read_package
from dissd.data.read.programs.parquet import read_parquet
from dissd.data.read.programs.workbooks import read_workbook
from dissd.data.tables.table import Table
from dissd.support.errors import InputError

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


def format_of(data: bytes, suffix: str) -> str | None:
    """By the first bytes where it can be, since exports often carry the wrong suffix."""
    for signature, name in _SIGNATURES.items():
        if data.startswith(signature) and (name != "Parquet" or b"\0" in data):
            return name
    return _SUFFIXES.get(suffix.lower())


def read_format(name: str, data: bytes, reading: Reading, source: str) -> Table:
    if name == "Excel":
        return read_workbook(data, reading, source)
    with guarded(name):
        frame, metadata = (
            read_parquet(data) if name == "Parquet" else read_package(name, data, reading)
        )
    if frame.empty:
        raise InputError("it has no rows")
    return frame_table(frame, source, reading, metadata)
