"""Reading delimited text so that no row affects how another is read, or stops the reading.

The other readers decide the separator, the decimal mark and what is a gap from the whole file, so
one patient's row could change everyone's numbers. Here the header and the options decide alone.
"""

import codecs
import csv
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from dissd.data.read.columns import numerals
from dissd.data.read.columns.cells import Cells, gap_codes
from dissd.data.read.columns.kinds import has_identifying_name
from dissd.data.read.formats import format_of
from dissd.data.read.options import Reading
from dissd.data.read.sources import file_contents
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.conform import blank
from dissd.data.tables.names import Lookup, fold, suggestion, tidy
from dissd.data.tables.table import Table, numbered_lines
from dissd.support.errors import InputError

_SEPARATORS = ",\t;|"
_TRUTH = {"false": "0", "true": "1"}

_Line = tuple[int, list[str]]


def read_cell_by_cell(
    path: Path,
    reading: Reading,
    *,
    offered: Collection[str] | None = None,
    site: tuple[str, str] | None = None,
    patient: str | None = None,
) -> Table:
    """One line is one row. `site` is a column and the label of the rows to keep.

    Of the rows with one value in the column `patient`, only the first is kept.
    """
    try:
        header, lines, notes = _lines(path, reading)
        if site is not None:
            at, label = _position(site[0], header), fold(site[1])
            lines = [line for line in lines if fold(line[1][at]) == label]
        if patient is not None:
            lines = _one_for_each(lines, _position(patient, header), notes)
    except InputError as error:
        raise InputError(f"cannot read {path}: {error.message}") from None
    keys = set(map(fold, header if offered is None else offered))
    columns = {
        name: _column(name, [cells[at] for _, cells in lines], reading)
        for at, name in enumerate(header)
        if name and (fold(name) in keys or has_identifying_name(name))
        if site is None or fold(name) != fold(site[0])
    }
    numbers = np.array([number for number, _ in lines], np.int64)
    details = {"source": path.name, "notes": tuple(notes), "lines": numbers}
    return Table.from_columns(columns, len(lines), **details)


def _lines(path: Path, reading: Reading) -> tuple[list[str], list[_Line], list[str]]:
    data = file_contents(path)
    if kind := format_of(data, path.suffix):
        raise InputError(f"a site with a privacy budget reads no {kind} file; export it as CSV")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode(reading.encoding or ("utf-16" if is_wide else "utf-8"), "replace")
    first = reading.header_row or 1
    top, *body = re.split(r"\r\n?|\n", text)[first - 1 :] or [""]
    separator = reading.separator or max(_SEPARATORS, key=top.count)
    if separator == ";" and reading.decimal_mark is None:
        raise InputError('it has semicolons, so give its decimal mark under [reading]: "," or "."')
    header = [tidy(name) for name in _cells(top.lstrip("\ufeff"), separator)]
    named = [name for name in header if name]
    if len(named) < 2 or len(set(named)) < len(named):
        raise InputError(
            f"line {first} must name two columns or more, each once; mend it, or set header_row, "
            "separator or encoding under [reading]"
        )
    lines = [(k, _cells(line, separator)) for k, line in enumerate(body, first + 1) if line.strip()]
    notes = []
    if ragged := [number for number, cells in lines if len(cells) != len(header)]:
        notes.append(f"left out {numbered_lines('line', ragged)}, without one cell for each column")
    return header, [line for line in lines if len(line[1]) == len(header)], notes


def _cells(line: str, separator: str) -> list[str]:
    try:
        reader = csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True)
        return [] if "\0" in line else next(reader, [])
    except csv.Error:
        return []


def _position(name: str, header: Sequence[str]) -> int:
    if (position := Lookup(header).find(name)) is None:
        raise InputError(f"there is no column '{name}'; {suggestion(name, header)}")
    return position


def _one_for_each(lines: list[_Line], at: int, notes: list[str]) -> list[_Line]:
    firsts: dict[str, _Line] = {}
    for line in lines:
        firsts.setdefault(tidy(line[1][at]), line)
    firsts.pop("", None)
    if lost := len(lines) - len(firsts):
        notes.append(f"left out {lost:,} of the rows, as they repeat a patient or name none")
    return list(firsts.values())


def _column(name: str, written: list[str], reading: Reading) -> Column:
    """Every cell keeps its label and any value, since only a request says which it is."""
    cells = Cells.of(written)
    labels = [_TRUTH.get(label.casefold(), label) for label in cells.labels]
    values = numerals.parse(labels, reading.decimal_mark or ".", reading.thousands)
    kind = Kind.IDENTIFIER if has_identifying_name(name) else Kind.CATEGORY
    column = Column(kind, cells.spread(values), cells.codes, tuple(cells.labels))
    entry = reading.codebook.entry(name) if reading.codebook else None
    return blank(column, gap_codes(reading, entry))
