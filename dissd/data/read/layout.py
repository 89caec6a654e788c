"""Finding the table among a sheet's rows: its header, its body, and what surrounds them."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from dissd.data.read.cells import Cells, Interpreter
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.names import fold, tidy
from dissd.data.tables.table import Table, check_size
from dissd.support.errors import InputError
from dissd.support.wording import counted, listed

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_SAMPLE = 60
_FOOTER = 10
_CHUNK_CELLS = 200_000
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def table_from_rows(rows: Iterable[Row], interpreter: Interpreter, source: str) -> Table:
    filled = (row for row in rows if any(map(str.strip, row[1])))
    notes, header_row = interpreter.notes, interpreter.reading.header_row
    if header_row is not None:
        filled = (row for row in filled if row[0] >= header_row)
    sample = list(itertools.islice(filled, _SAMPLE))
    if not sample:
        raise InputError("it holds no table" + (" from --header-row on" if header_row else ""))
    start = 0 if header_row else _find_header(sample)
    if start:
        notes.append(f"the header is line {sample[start][0]}, and the lines above it are skipped")
    names = _names(sample[start][1], sample[start + 1 :], notes)
    check_size(0, len(names))
    body = _body(itertools.chain(sample[start + 1 :], filled), names, notes)
    lines, packed = _pack(body, len(names))

    def add(interpreter: Interpreter, name: str, position: int) -> None:
        interpreter.add_cells(name, Cells.of("\0".join(packed[position]).split("\0")))
        packed[position].clear()

    columns = assemble(names, interpreter, add)
    return Table.from_columns(
        columns, len(lines), source=source, notes=tuple(notes), lines=np.array(lines)
    )


def assemble(
    names: Sequence[str], interpreter: Interpreter, add: Callable[[Interpreter, str, int], None]
) -> dict[str, Column]:
    """The typed columns by name, once nameless and repeated ones are dealt with."""
    keys, taken = [], set(names)
    seen: set[str] = set()
    for position, name in enumerate(names):
        key = name
        if not name or name in seen:
            key = f"{name or 'column'} {position + 1}"
            while key in taken:
                key += "_"
        seen.add(name)
        taken.add(key)
        keys.append(key)
        add(interpreter, key, position)
    columns = interpreter.finish()
    for position, (name, key) in enumerate(zip(names, keys, strict=True)):
        if not name:
            _settle_nameless(columns, key, position, interpreter.notes)
        elif key != name:
            _settle_repeat(columns, name, columns.pop(key), interpreter.notes)
    spellings = Counter(map(fold, columns))
    if twins := [name for name in columns if spellings[fold(name)] > 1]:
        interpreter.notes.append(
            f"{listed('column', twins)} differ only in letter case, and are kept apart"
        )
    return columns


def _settle_nameless(columns: dict[str, Column], key: str, position: int, notes: list[str]) -> None:
    column = columns[key]
    if column.missing.all():
        del columns[key]
    elif position == 0 and len(column.as_labels()[1]) == len(column.values):
        columns[key] = replace(column, kind=Kind.IDENTIFIER)
    else:
        notes.append(f"a column has no name, and is called '{key}'")


def _settle_repeat(columns: dict[str, Column], name: str, copy: Column, notes: list[str]) -> None:
    first = columns[name]
    same_labels = first.labels == copy.labels and np.array_equal(first.codes, copy.codes)  # type: ignore[arg-type]
    if same_labels and np.array_equal(first.values, copy.values, equal_nan=True):
        notes.append(f"column '{name}' appears twice with the same cells, and is read once")
    else:
        columns[name] = replace(first, kind=Kind.REPEATED)


def _find_header(sample: list[Row]) -> int:
    """The first well-filled row, unless a fuller row of names follows it."""
    rows = [[cell.strip() for cell in cells] for _, cells in sample]
    filled = [sum(map(bool, row)) for row in rows]
    usual = sorted(filled)[len(filled) * 3 // 4]
    start = next(k for k, count in enumerate(filled) if 2 * count > usual)
    for k in range(start + 1, min(len(rows) - 1, start + 20)):
        is_fuller = filled[k] > max(filled[:k])
        is_comment = all(row[0].startswith("#") for row in rows[:k]) and rows[k][0][:1] != "#"
        if (is_fuller or is_comment) and _looks_like_names(rows[k], rows[k + 1 :]):
            start = k
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in rows[start])
    if 2 * numbers >= filled[start]:
        raise InputError(
            f"line {sample[start][0]} holds numbers where the columns' names should be; "
            "add a header row, or name it with --header-row"
        )
    return start


def _looks_like_names(row: list[str], below: list[list[str]]) -> bool:
    cells = {(position, cell) for position, cell in enumerate(row) if cell}
    if any(_NUMBER.fullmatch(cell) for _, cell in cells):
        return False
    others = [other for other in below if other != row]
    has_numbers = any(_NUMBER.fullmatch(cell) for other in others[:5] for cell in other)
    return has_numbers and all(cells.isdisjoint(enumerate(other)) for other in others)


def _names(header: list[str], body: list[Row], notes: list[str]) -> list[str]:
    names = [tidy(cell) for cell in header]
    if names[0].startswith("# ") and len(names) > 1:
        names[0] = names[0][2:]
    # R's write.table gives the row names no heading.
    longer = all(len(cells) == len(names) + 1 for _, cells in body)
    if longer and len(names) > 1 and any(cells[-1].strip() for _, cells in body):
        firsts = [cells[0].strip() for _, cells in body]
        if firsts == [str(k + 1) for k in range(len(body))] and len(body) > 2:
            notes.append("the header has no name for the first column, which holds row numbers")
            return ["", *names]
    return names


def _body(rows: Iterable[Row], names: list[str], notes: list[str]) -> Iterator[Row]:
    """The rows of data, all of one width, without repeated headers or the lines below."""
    width, repeats = len(names), 0
    first = next(k for k, name in enumerate(names) if name)
    needed = max(k for k, name in enumerate(names) if name) + 1
    held: deque[Row] = deque()
    for row in rows:
        cells = row[1]
        starts_alike = first < len(cells) and cells[first].strip("\ufeff ") == names[first]
        if starts_alike and [tidy(cell) for cell in cells[:needed]] == names[:needed]:
            repeats += 1
            continue
        held.append(row)
        if len(held) > 2 * _FOOTER:
            yield _fitted(held.popleft(), width, needed)
    if repeats:
        notes.append(f"the header is repeated in {counted(repeats, 'line')}, which are skipped")
    tail, footer = list(held), 0
    while len(tail) > 1 and footer < _FOOTER and _is_footer(tail[-1][1], tail[:-1], first, needed):
        footer += 1
        line = tail.pop()[0]
    if footer:
        notes.append(f"the totals or remarks below the table, from line {line} on, are skipped")
    yield from (_fitted(row, width, needed) for row in tail)


def _is_footer(cells: list[str], above: list[Row], first: int, needed: int) -> bool:
    texts = [cell.strip() for cell in cells if cell.strip()]
    lead = cells[first].strip() if first < len(cells) else ""
    if any(lead == other[first].strip() for _, other in above if lead and first < len(other)):
        return False
    if _TOTAL.fullmatch(lead):
        return True
    is_remark = len(texts) == 1 and (lead or cells[0].strip()) and not _NUMBER.fullmatch(texts[0])
    is_wordy = " " in texts[0] or texts[0][0] in "#(*\x1a-="
    return bool(is_remark and is_wordy and needed - first > 1)


def _fitted(row: Row, width: int, needed: int) -> Row:
    line, cells = row
    if len(cells) == width:
        return row
    if len(cells) < needed or any(cell.strip() for cell in cells[width:]):
        raise InputError(
            f"line {line} has {counted(len(cells), 'cell')}, but the header has {needed}; mend "
            "that line, or say how to read the file with --separator or --header-row"
        )
    return line, [*cells[:width], *[""] * (width - len(cells))]


def _pack(rows: Iterator[Row], width: int) -> tuple[list[int], list[list[str]]]:
    """Each column as a few long strings, which take a tenth of the memory of many short ones."""
    lines: list[int] = []
    packed: list[list[str]] = [[] for _ in range(width)]
    while chunk := list(itertools.islice(rows, max(16, _CHUNK_CELLS // width))):
        lines += [line for line, _ in chunk]
        check_size(len(lines), width)
        for pieces, cells in zip(packed, zip(*(row[1] for row in chunk), strict=True), strict=True):
            pieces.append("\0".join(cells))
    if not lines:
        raise InputError("it has a header but no rows")
    return lines, packed
