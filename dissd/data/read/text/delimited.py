"""CSV and its relatives: the encoding, the separator, and the rows."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator

from dissd.data.read.columns.cells import Interpreter
from dissd.data.read.encodings import find_encoding
from dissd.data.read.layout import Row, find_head, is_gap, is_number, table_from_rows
from dissd.data.read.options import Reading
from dissd.data.read.text import bulk
from dissd.data.tables.table import Table
from dissd.support.errors import InputError

_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 60
_END = "\0"
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_RULE = re.compile(r"(?=.*--)[-=+|\s,;]*")


def read_delimited(
    data: bytes, reading: Reading, source: str, needed: Collection[str] | None = None
) -> Table:
    """Columns beyond the `needed` ones may be left out."""
    notes: list[str] = []
    encoding = reading.encoding or find_encoding(data, notes)
    try:
        head = list(itertools.islice(filter(str.strip, _lines(data, encoding)), _SAMPLE_LINES))
        declared = _DECLARED.fullmatch(head[0]) if head else None
        separator = reading.separator or (declared[1] if declared else _separator(head))
        rows = _rows(_lines(data, encoding), separator)
        if declared:
            next(row for row in rows if row[1])
        # Spreadsheets write semicolons where the comma is the decimal mark.
        interpreter = Interpreter(reading, None if separator == ";" else ".", notes=notes)
        is_quoted = all(line.startswith('"') for line in head)
        top = find_head(rows, interpreter, quoted_firsts=is_quoted)

        def parse(piece: bytes, line: int) -> Iterator[Row]:
            return _rows(_lines(piece, "utf-8"), separator, line)

        table = None
        if body := bulk.split(data, encoding, separator, top, parse):
            table = body.table(interpreter, source, needed)
        return table_from_rows(top, interpreter, source) if table is None else table
    except UnicodeError:
        raise InputError(
            f"it is not text in {encoding}; name its encoding with --encoding, or save it as CSV"
        ) from None


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    for number, line in enumerate(stream):
        if "\0" in line:
            raise InputError(
                f"it is not text, as line {number + 1} holds a NUL character, nor any other kind "
                "of table that dissd reads; mend that line, or save it as CSV"
            )
        yield line.lstrip("\ufeff") if number == 0 else line


def _separator(lines: list[str]) -> str:
    """The mark that splits most lines into one same number of cells."""

    def agreement(separator: str) -> int:
        widths: Counter[int] = Counter()
        try:
            rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            widths.update(len(cells) for cells in rows if len(cells) > 1)
        except csv.Error:
            pass
        return max(widths.values(), default=0)

    best = max(_SEPARATORS, key=agreement)
    if 2 * agreement(best) < len(lines) and agreement(" ") > max(agreement(best), 0.7 * len(lines)):
        return " "
    return best if agreement(best) else ","


def _rows(lines: Iterator[str], separator: str, first: int = 1) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    # An open quote swallows the end mark, which no line of the file can hold.
    marked = itertools.chain(lines, [_END])
    reader = csv.reader(marked, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if reader.line_num + first - 1 > line:
                _check_quotes(cells, separator, line)
            # A console draws a rule below the header.
            if not (line < 20 and _RULE.fullmatch(separator.join(cells))):
                yield line, cells
            line = reader.line_num + first
    except csv.Error:
        raise _open_quote(line) from None


def _check_quotes(cells: list[str], separator: str, line: int) -> None:
    """A cell may span lines, but lines that are each a whole row come from a stray quote."""
    parts = [part.split(separator) for part in separator.join(cells).splitlines()]
    numeric = [k for k, cell in enumerate(cells) if is_number(cell)]
    whole_rows = all(
        len(part) == len(cells) > 1 and all(is_number(part[k]) or is_gap(part[k]) for k in numeric)
        for part in parts
    )
    if cells[-1].endswith(_END) or (whole_rows and len(parts) > 1):
        raise _open_quote(line)


def _open_quote(line: int) -> InputError:
    return InputError(
        f"a quotation mark in line {line} is never closed, or a cell there is far too long; "
        "mend that line"
    )
