"""CSV and its relatives: the encoding, the separator, and the rows."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from dissd.data.read.cells import Interpreter
from dissd.data.read.layout import Row, table_from_rows
from dissd.data.read.options import Reading
from dissd.data.tables.table import Table
from dissd.support.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 60
_NOT_TEXT = "it is not text, nor any other kind of table that dissd reads; save it as CSV"
_END = "\0"
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_RULE = re.compile(r"(?=.*--)[-=+|\s,;]*")


def read_delimited(data: bytes, reading: Reading, source: str) -> Table:
    notes: list[str] = []
    encoding = reading.encoding or _encoding(data, notes)
    try:
        head = list(itertools.islice(filter(str.strip, _lines(data, encoding)), _SAMPLE_LINES))
        declared = _DECLARED.fullmatch(head[0]) if head else None
        separator = reading.separator or (declared[1] if declared else _separator(head))
        rows = _rows(_lines(data, encoding), separator)
        if declared:
            next(row for row in rows if row[1])
        # Spreadsheets write semicolons where the comma is the decimal mark.
        interpreter = Interpreter(reading, None if separator == ";" else ".", notes=notes)
        return table_from_rows(rows, interpreter, source)
    except UnicodeError:
        raise InputError(f"it is not {encoding} text; name its encoding with --encoding") from None


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    for number, line in enumerate(stream):
        if "\0" in line:
            raise InputError(_NOT_TEXT)
        yield line.lstrip("\ufeff") if number == 0 else line


def _encoding(data: bytes, notes: list[str]) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start:
        raise InputError(_NOT_TEXT)
    if _decodes(data, "utf-8"):
        return "utf-8"
    encoding = _legacy_encoding(data)
    notes.append(f"the text is not UTF-8, and is read as {encoding}; change that with --encoding")
    return encoding


def _legacy_encoding(data: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(line[:2000] for line in itertools.islice(lines, 500))
    # A detector is unreliable on a few accents among ASCII, where Windows's own is most likely.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs) + 1 and _decodes(data, "cp1252"):
        return "cp1252"
    best = from_bytes(sample).best()
    if best is None or not _decodes(data, best.encoding):
        raise InputError("its encoding is unclear; name it with --encoding, or save it as UTF-8")
    return best.encoding


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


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


def _rows(lines: Iterator[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    # An open quote swallows the end mark, which no line of the file can hold.
    marked = itertools.chain(lines, [_END])
    reader = csv.reader(marked, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if reader.line_num > line:
                _check_quotes(cells, separator, line)
            # A console draws a rule below the header.
            if not (line < 20 and _RULE.fullmatch(separator.join(cells))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise _open_quote(line) from None


def _check_quotes(cells: list[str], separator: str, line: int) -> None:
    """A cell may span lines, but lines that are each a whole row come from a stray quote."""
    parts = separator.join(cells).splitlines()
    whole_rows = all(part.count(separator) == len(cells) - 1 > 0 for part in parts)
    if cells[-1].endswith(_END) or (whole_rows and len(parts) > 1):
        raise _open_quote(line)


def _open_quote(line: int) -> InputError:
    return InputError(
        f"a quotation mark in line {line} is never closed, or a cell there is far too long; "
        "mend that line"
    )
