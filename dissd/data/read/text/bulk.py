"""The bulk of a large delimited file, through Arrow's compiled reader.

The first and last rows take the usual way, and settle the file's form. Arrow only cuts the lines
between them into cells. If it meets anything but one whole row on each line, it gives up, and the
whole file takes the usual way.
"""

import codecs
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.data.read.columns import numerals
from dissd.data.read.columns.cells import SITES, Cells, Interpreter
from dissd.data.read.columns.kinds import has_identifying_name
from dissd.data.read.layout import HELD, Head, Row, assemble, body, filled, is_gap
from dissd.data.read.summaries import LABEL, MENTION, find_summaries, without_summaries
from dissd.data.tables.names import fold, tidy
from dissd.data.tables.storage import check_size
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats

SMALLEST = 200_000
"""Bytes below which nothing is gained."""
_FRACTION = re.compile(r"-?\d+([.,])\d*[1-9]\d*")


@dataclass
class Body:
    """A table's rows in three parts, of which the middle one is still bytes."""

    names: list[str]
    top: list[Row]
    middle: memoryview
    """It ends with one line of `bottom`, so that a quote left open shows."""
    lines: AnyArray
    bottom: list[Row]
    separator: str
    has_quotes: bool
    notes: list[str]

    def table(
        self, interpreter: Interpreter, source: str, needed: Collection[str] | None
    ) -> Table | None:
        if (some := self._positions(needed)) and (cells := self._cells(some)):
            fresh, keys = interpreter.afresh(), set(map(fold, needed or ()))
            cells = {k: c for k, c in cells.items() if fold(self.names[k]) in keys or _tells(c)}
            table = self._typed(cells, None, fresh, source)
            if not (fresh.relied_on_others or np.any(find_summaries(table))):
                return table
        if not (whole := self._cells(list(range(len(self.names))))):
            return None
        return without_summaries(
            lambda kept: self._typed(whole, kept, interpreter.afresh(), source), interpreter.reading
        )

    def _positions(self, needed: Collection[str] | None) -> list[int] | None:
        """The needed columns, with the first one and any that tell of repeated patients."""
        keys = set(map(fold, needed or ()))
        if not keys or not keys <= set(map(fold, self.names)):
            return None
        if any(LABEL.fullmatch(cell.strip()) for _, row in self.bottom[-1:] for cell in row):
            return None
        first = next(name for name in self.names if name)
        wanted = [
            k
            for k, name in enumerate(self.names)
            if name and (fold(name) in keys or name == first or has_identifying_name(name))
        ]
        return wanted if len(wanted) < len(self.names) else None

    def _cells(self, positions: list[int]) -> dict[int, Any] | None:
        """Some columns as Arrow's strings."""
        import pyarrow as pa
        import pyarrow.compute as pc
        from pyarrow import csv

        keys = [str(k) for k in range(len(self.names))]
        chosen = [keys[k] for k in positions]
        block = max(1 << 20, 16_000 * len(keys))
        try:
            middle = csv.read_csv(
                pa.BufferReader(pa.py_buffer(self.middle)),
                csv.ReadOptions(column_names=keys, use_threads=False, block_size=block),
                csv.ParseOptions(delimiter=self.separator, newlines_in_values=self.has_quotes),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen
                ),
            )
        except pa.ArrowException:
            return None
        if len(middle) != len(self.lines) - len(self.top) - len(self.bottom) + 1:
            return None
        middle = middle.slice(0, len(middle) - 1)
        first = next(k for k, name in enumerate(self.names) if name)
        leads = pc.utf8_trim(middle[keys[first]], "\ufeff ")
        if pc.any(pc.equal(leads, self.names[first])).as_py():
            return None
        # A row is empty, and no patient, if all its cells are blank.
        blank = np.arange(len(middle))
        for column in middle.columns:
            column = column if len(blank) == len(middle) else column.take(blank)
            is_blank = pc.equal(pc.utf8_trim_whitespace(column), "")
            if not len(blank := blank[is_blank.to_numpy()]):
                break
        else:
            return None
        ends = (self.top, self.bottom)
        cells = {}
        for k in positions:
            top, bottom = (pa.array([row[k] for _, row in rows], pa.string()) for rows in ends)
            cells[k] = pa.chunked_array([top, *middle[keys[k]].chunks, bottom])
        return cells

    def _typed(
        self, cells: dict[int, Any], kept: Flags | None, interpreter: Interpreter, source: str
    ) -> Table:
        written = list(cells.values())

        def add(interpreter: Interpreter, name: str, position: int) -> None:
            column = written[position] if kept is None else written[position].filter(kept)
            if measured := _measurements(column, name, interpreter):
                interpreter.add_measurements(name, *measured)
            else:
                encoded = column.combine_chunks().dictionary_encode()
                codes, labels = encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
                interpreter.add_cells(name, Cells.tidied(codes, labels))

        lines = self.lines if kept is None else self.lines[kept]
        interpreter.notes += self.notes
        columns = assemble([self.names[k] for k in cells], interpreter, add)
        notes = tuple(interpreter.notes)
        return Table.from_columns(columns, len(lines), source=source, notes=notes, lines=lines)


def split(
    data: bytes,
    encoding: str,
    separator: str,
    head: Head,
    parse: Callable[[bytes, int], Iterator[Row]],
) -> Body | None:
    """The three parts of a file, if it has them. `parse` reads bytes from a given line on."""
    if len(data) < SMALLEST or separator == " " or not separator.isascii() or len(head.rows) < 2:
        return None
    if codecs.lookup(encoding).name not in ("utf-8", "utf-8-sig"):
        data = data.decode(encoding).encode()
    has_quotes = b'"' in data
    if b"\0" in data or (b"\r" in data and data.count(b"\r") != data.count(b"\r\n")):
        return None
    # Only the usual way takes a quote after spaces to open a cell.
    if (
        has_quotes
        and b' "' in data
        and re.search(b'[%b\n] +"' % re.escape(separator.encode()), data)
    ):
        return None
    start, end, first = 0, len(data), head.rows[-1][0]
    for _ in range(first - 1):
        start = data.index(b"\n", start) + 1
    for _ in range(2 * HELD):
        end = max(start, data.rfind(b"\n", start, end - 1) + 1)
    if end == start or data.startswith(codecs.BOM_UTF8, start):
        return None
    text = np.frombuffer(data, np.uint8)[start:end]
    count = sum(
        np.count_nonzero(text[k : k + (1 << 20)] == 10) for k in range(0, len(text), 1 << 20)
    )
    notes: list[str] = []
    try:
        last = list(filled(parse(data[end:], first + int(count))))
        rows = list(body([*head.rows[:-1], *last], head.names, notes))
    except InputError:
        return None
    top, bottom = [r for r in rows if r[0] < first], [r for r in rows if r[0] >= first]
    if len(last) < HELD + 10 or len(top) < len(head.rows) - 1 or len(last) - len(bottom) > 10:
        return None
    lines = np.concatenate([[r[0] for r in top], np.arange(count) + first, [r[0] for r in bottom]])
    check_size(len(lines), len(head.names))
    middle = memoryview(data)[start : data.index(b"\n", end) + 1]
    return Body(head.names, top, middle, lines, bottom, separator, has_quotes, notes)


def _tells(column: Any) -> bool:
    """Whether an identifier could show a repeated patient or a row of totals."""
    import pyarrow.compute as pc

    found = pc.match_substring_regex(column, rf"^\s*$|{MENTION.pattern}", ignore_case=True)
    return bool(pc.any(found).as_py()) or len(column.unique()) < len(column)


def _measurements(
    column: Any, name: str, interpreter: Interpreter
) -> tuple[Floats, list[str]] | None:
    """The values of a column with too many fractions to be labels, and examples of its cells."""
    import pyarrow as pa
    import pyarrow.compute as pc

    entry, given = interpreter.entry_of(name), interpreter.reading.decimal_mark
    sample = column.slice(0, 4 * SITES).unique()
    if len(sample) <= SITES + 100 or (entry is not None and entry.type != "number"):
        return None
    labels, keys = sample.slice(0, 2000).to_pylist(), set(map(fold, interpreter.gaps_of(name)))
    unusual = labels if keys else [label for label in labels if not label[-1:].isdigit()]
    gaps = [label for label in unusual if is_gap(label) or fold(label) in keys]
    fractions = (_FRACTION.fullmatch(label) for label in labels if label not in gaps)
    example = next((m for m in fractions if m and not numerals.TWO_WAYS.fullmatch(m[0])), None)
    if example is None or given not in (None, example[1]) or len(keys) + len(gaps) > 20:
        return None
    if gaps:
        column = pc.if_else(pc.is_in(column, pa.array(gaps)), pa.scalar(None, pa.string()), column)
    if example[1] == ",":
        if pc.any(pc.match_substring(column, ".")).as_py():
            return None
        column = pc.replace_substring(column, ",", ".")
    try:
        values = column.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    if len(values) - np.isfinite(values).sum() != column.null_count:
        return None
    return values, [example[0], *map(tidy, gaps)]
