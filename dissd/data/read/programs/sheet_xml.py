"""A zipped workbook, made safe for a reader that holds every sheet as one full rectangle."""

import io
import posixpath
import re
import struct
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

from dissd.data.tables import limits
from dissd.support.errors import InputError
from dissd.support.memory import require_memory

_CELL = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*?\s)?r\s*=\s*["'])([A-Za-z]+)(\d+)""")
_ROW = re.compile(rb"""(<(?:\w+:)?row\s(?:[^>]*?\s)?r\s*=\s*["'])(\d+)""")
_BLANK = re.compile(rb"<(?:\w+:)?(?:c|row|dimension)\s[^>]*/>")
_UNPLACED = re.compile(rb"<(?:\w+:)?(?:c|row)(?=[\s/>])(?![^>]*\sr\s*=)")
_ANY_CELL = re.compile(rb"<(?:\w+:)?c[\s/>]")
_HIDDEN = re.compile(rb"""<(?:\w+:)?(row|col)\s[^>]*\bhidden\s*=\s*["'](?:1|true)[^>]*>""")
_BINARY_EXTENT = re.compile(rb"\x94\x01\x10(.{16})", re.DOTALL)
_SMALL = 1_000_000
"""Up to this many cells, a rectangle may be as empty as it likes."""
_BYTES_PER_CELL = 80


@dataclass
class Extent:
    """Where a sheet's rows and columns were before the empty ones were closed up, from 1."""

    rows: list[int] | None = None
    columns: list[int] | None = None
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: list[range] = field(default_factory=list)


def repacked(data: bytes, notes: list[str]) -> tuple[bytes, dict[str, Extent]]:
    """The workbook within the limits, and each sheet's extent by name."""
    archive, buffer, extents = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO(), {}
    # Python unpacks no more than a member declares, so the sum cannot be cheated.
    size = sum(member.file_size for member in archive.infolist())
    if size > limits.FILE_BYTES:
        raise InputError(
            f"unpacked, it is larger than the limit of {limits.FILE_BYTES // 1024**3} GB; "
            "save the table alone, as a new workbook or as CSV"
        )
    require_memory(3 * size, "unpacking it", "save the table as CSV")
    sheets = _sheet_paths(archive)
    with zipfile.ZipFile(buffer, "w") as copy:
        for member in archive.infolist():
            with archive.open(member) as stream:
                content = stream.read(member.file_size)
            path = member.filename
            if path in sheets:
                content, extents[sheets[path]] = _closed_up(content)
            elif path.endswith(".bin") and (extent := _BINARY_EXTENT.search(content[:1000])):
                top, bottom, left, right = struct.unpack("<4I", extent[1])
                _check_area((bottom - top + 1) * (right - left + 1), len(content) // 10)
            elif path == "content.xml":
                notes += _open_document_notes(content)
            copy.writestr(path, content)
    return buffer.getvalue(), extents


def _sheet_paths(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's name, by the path of its XML."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    paths = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).findall(".//{*}sheet"):
        key = next(value for name, value in sheet.attrib.items() if name.endswith("}id"))
        paths[posixpath.normpath(posixpath.join("/xl", targets[key]))[1:]] = sheet.get("name", "")
    return paths


def _closed_up(xml: bytes) -> tuple[bytes, Extent]:
    extent = Extent()
    for tag in _HIDDEN.finditer(xml) if b"hidden" in xml else ():
        numbers = {k: int(v) for k, v in re.findall(rb"""\b(r|min|max)\s*=\s*["'](\d+)""", tag[0])}
        if tag[1] == b"row":
            extent.hidden_rows.add(numbers.get(b"r", 0))
        else:
            extent.hidden_columns.append(range(numbers.get(b"min", 0), numbers.get(b"max", 0) + 1))
    # A cell may leave its place out, to follow the one before. Then nothing can be moved.
    is_placed = not _UNPLACED.search(xml)
    xml = _BLANK.sub(b"", xml) if is_placed else xml
    rows, letters, cells = {int(m[2]) for m in _ROW.finditer(xml)}, set(), 0
    for cell in _CELL.finditer(xml):
        letters.add(cell[2])
        rows.add(int(cell[3]))
        cells += 1
    columns = {name: _column_number(name) for name in letters}
    if not is_placed:
        widths = [len(_ANY_CELL.findall(row)) for row in re.split(rb"<(?:\w+:)?row\b", xml)]
        height, width = max([len(widths), *rows]), max([*widths, *columns.values()])
        _check_area(height * width, sum(widths))
        return xml, extent
    if max(rows, default=0) * max(columns.values(), default=0) <= max(_SMALL, 2 * cells):
        _check_area(cells, cells)
        return xml, extent
    # One empty column stays wherever there were some, since it marks the table's edge.
    extent.rows = sorted(rows)
    extent.columns = sorted({k for n in columns.values() for k in (max(1, n - 1), n)})
    _check_area(len(extent.rows) * len(extent.columns), cells)
    new_rows = {row: b"%d" % k for k, row in enumerate(extent.rows, 1)}
    new_columns = {column: _column_letters(k) for k, column in enumerate(extent.columns, 1)}
    xml = _ROW.sub(lambda m: m[1] + new_rows[int(m[2])], xml)
    return _CELL.sub(lambda m: m[1] + new_columns[columns[m[2]]] + new_rows[int(m[3])], xml), extent


def _check_area(area: int, filled: int) -> None:
    if area > min(limits.SHEET_CELLS, max(5 * _SMALL, 200 * filled)):
        raise InputError(
            f"the cells of one sheet are spread over {area:,} places, which is beyond the limit; "
            "save the table alone, as a new workbook or as CSV"
        )
    require_memory(_BYTES_PER_CELL * area, "reading it", "save the table as CSV")


def _open_document_notes(xml: bytes) -> list[str]:
    notes = []
    if re.search(rb'visibility="(collapse|filter)"', xml):
        notes.append("the workbook has hidden rows or columns, which are read like the others")
    if re.search(rb'number-rows-spanned="(?!1")', xml):
        notes.append("the workbook has merged cells, of which only the first row holds the value")
    return notes


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters.upper())))


def _column_letters(number: int) -> bytes:
    return _column_letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""
