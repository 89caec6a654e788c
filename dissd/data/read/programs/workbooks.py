"""Spreadsheets: choosing the sheet, and what its cells alone do not show."""

import bisect
import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dissd.data.read.columns.cells import Interpreter
from dissd.data.read.frames import written
from dissd.data.read.layout import find_head, table_from_rows
from dissd.data.read.options import Reading
from dissd.data.read.programs.guard import guarded
from dissd.data.read.programs.sheet_xml import Extent, repacked
from dissd.data.tables.names import choose
from dissd.data.tables.storage import check_size
from dissd.data.tables.table import Table, numbered_lines
from dissd.support.errors import InputError
from dissd.support.wording import listed, quoted


def read_workbook(data: bytes, reading: Reading, source: str) -> Table:
    from python_calamine import CalamineWorkbook

    interpreter = Interpreter(reading)
    with guarded("Excel"):
        data, extents = repacked(data, interpreter.notes) if data[:2] == b"PK" else (data, {})
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _sheet(book, reading.sheet, interpreter.notes)
        check_size(*(last + 1 for last in sheet.end or (0, 0)))
        cells = sheet.to_python(skip_empty_area=False)
        merges = sheet.merged_cell_ranges or []
    extent = extents.get(sheet.name, Extent())
    lines = extent.rows or range(1, len(cells) + 1)
    columns = extent.columns or range(1, len(cells[0]) + 1 if cells else 1)
    merged = _fill_merged(cells, merges, lines, columns)
    rows = (
        (line, [written(cell, reading.decimal_mark).replace("\0", "") for cell in row])
        for line, row in zip(lines, cells, strict=False)
    )
    head = find_head(rows, interpreter)
    table = table_from_rows(head, interpreter, source)
    used = [] if table.lines is None else table.lines.tolist()
    notes = []
    if found := [line for line in used if line in merged]:
        notes.append(
            f"cells are merged in {numbered_lines('line', found)}; a value merged down a column "
            "counts in each of its rows, and any other only in its first cell"
        )
    if found := [line for line in used if line in extent.hidden_rows]:
        notes.append(
            f"the sheet hides {numbered_lines('line', found)}, which dissd reads all the same; "
            "delete hidden or filtered rows that do not belong to the study"
        )
    named = zip(columns, head.names, strict=False)
    if hidden := [v for k, v in named if v and any(k in span for span in extent.hidden_columns)]:
        notes.append(f"the sheet hides {listed('column', hidden)}, which dissd reads all the same")
    return replace(table, notes=(*table.notes, *notes))


def _fill_merged(
    cells: list[list[Any]], merges: Any, lines: Sequence[int], columns: Sequence[int]
) -> set[int]:
    """Copy each value that is merged down one column, and return all lines with merged cells."""
    merged: set[int] = set()
    for (top, left), (bottom, right) in merges:
        first, end = bisect.bisect_left(lines, top + 1), bisect.bisect_right(lines, bottom + 1)
        merged.update(lines[first:end])
        column = bisect.bisect_left(columns, left + 1)
        if left == right and first < min(end, len(cells)) and column < len(cells[0]):
            for row in cells[first + 1 : end]:
                if columns[column] == left + 1 and any(cell != "" for cell in row):
                    row[column] = cells[first][column]
    return merged


def _sheet(book: Any, wanted: str | None, notes: list[str]) -> Any:
    names: list[str] = book.sheet_names
    if wanted is not None:
        return book.get_sheet_by_index(choose(wanted, names, "sheet"))
    if len(names) == 1:
        return book.get_sheet_by_index(0)
    sheets = map(book.get_sheet_by_name, names)
    sizes = {sheet.name: (sheet.height, sheet.width) for sheet in sheets}
    tables = [name for name, size in sizes.items() if min(size) > 1]
    if len(tables) > 1:
        raise InputError(f"it has tables in the sheets {quoted(tables)}; choose one with --sheet")
    name = max(tables or names, key=lambda name: sizes[name][0])
    notes.append(f"the sheet '{name}' is read, as no other holds a table")
    return book.get_sheet_by_name(name)
