"""Finding the table among a sheet's rows: its header, its body, and what surrounds them."""

import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dissd.data.read.columns.cells import Cells, Interpreter, expanded
from dissd.data.read.summaries import LABEL, without_summaries
from dissd.data.tables.column import GAP_MARKERS, Column, Kind
from dissd.data.tables.names import fold, tidy
from dissd.data.tables.storage import Nonzeros, check_size
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import Flags
from dissd.support.wording import counted, listed

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_SAMPLE = 60
_WIDE = 50
_FOOTER = 20
HELD = 2 * _FOOTER
"""The last rows, among which the table's end is sought."""
_REMARKS = 0.75
"""Beyond an empty column, one with a greater share of empty cells holds remarks."""
_CHUNK_CELLS = 200_000
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_UNNAMED = re.compile(r"(Unnamed: \d+)?")


@dataclass
class Head:
    """The top of a table, and the way to the rest."""

    names: list[str]
    rows: list[Row]
    """The first rows below the header."""
    rest: Iterator[Row]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def is_gap(cell: str) -> bool:
    return not cell.strip() or cell.strip().casefold() in GAP_MARKERS


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(map(str.strip, row[1])))


def find_head(
    rows: Iterable[Row], interpreter: Interpreter, *, quoted_firsts: bool = False
) -> Head:
    rest = filled(rows)
    notes, header_row = interpreter.notes, interpreter.reading.header_row
    if header_row is not None:
        rest = (row for row in rest if row[0] >= header_row)
    sample = list(itertools.islice(rest, _SAMPLE))
    if not sample:
        raise InputError("it holds no table" + (" from --header-row on" if header_row else ""))
    start = 0 if header_row else _find_header(sample)
    if not header_row:
        _check_one_header(sample[start:], interpreter.reading.missing)
    if start:
        notes.append(f"the header is line {sample[start][0]}, and the lines above it are skipped")
    names = _names(sample[start][1], sample[start + 1 :], notes, quoted_firsts)
    check_size(0, len(names))
    return Head(names, sample[start + 1 :], rest)


def table_from_rows(head: Head, interpreter: Interpreter, source: str) -> Table:
    rows = body(itertools.chain(head.rows, head.rest), head.names, interpreter.notes)
    lines, packed = _pack(rows, len(head.names))

    def read(kept: Flags | None) -> Table:
        def add(interpreter: Interpreter, name: str, position: int) -> None:
            cells = "\0".join(packed[position]).split("\0")
            cells = cells if kept is None else list(itertools.compress(cells, kept))
            interpreter.add_cells(name, Cells.of(cells))

        own = np.array(lines) if kept is None else np.array(lines)[kept]
        fresh = interpreter.afresh()
        columns = assemble(head.names, fresh, add)
        return Table.from_columns(
            columns, len(own), source=source, notes=tuple(fresh.notes), lines=own
        )

    return without_summaries(read, interpreter.reading)


def assemble(
    names: Sequence[str], interpreter: Interpreter, add: Callable[[Interpreter, str, int], None]
) -> dict[str, Column | Nonzeros]:
    """The typed columns by name, once nameless and repeated ones are dealt with."""
    keys, taken = [], set(names)
    interpreter.is_wide = len(names) > _WIDE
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
    columns, is_beside = interpreter.finish(), False
    for position, (name, key) in enumerate(zip(names, keys, strict=True)):
        is_unnamed = bool(_UNNAMED.fullmatch(name))
        if (is_unnamed or is_beside) and not interpreter.entry_of(key):
            column = expanded(columns[key])
            empty = column.missing.mean() if len(column.values) else 0.0
            is_beside |= empty == 1 and any(names[:position])
            if (0.5 if is_unnamed else _REMARKS) < empty < 1:
                columns[key] = replace(column, kind=Kind.TEXT)
        if not name:
            _settle_nameless(columns, key, position, interpreter.notes)
        elif key != name:
            _settle_repeat(columns, name, expanded(columns.pop(key)), interpreter.notes)
    spellings = Counter(map(fold, columns))
    if twins := [name for name in columns if spellings[fold(name)] > 1]:
        interpreter.notes.append(
            f"{listed('column', twins)} differ only in letter case, and are kept apart"
        )
    return columns


def _settle_nameless(
    columns: dict[str, Column | Nonzeros], key: str, position: int, notes: list[str]
) -> None:
    column = expanded(columns[key])
    if column.missing.all():
        del columns[key]
    elif column.kind is Kind.TEXT:
        notes.append(f"a column of remarks has no name, and is called '{key}'")
    elif position == 0 and len(column.as_labels()[1]) == len(column.values):
        columns[key] = replace(column, kind=Kind.IDENTIFIER)
    else:
        notes.append(f"a column has no name, and is called '{key}'")


def _settle_repeat(
    columns: dict[str, Column | Nonzeros], name: str, copy: Column, notes: list[str]
) -> None:
    first = expanded(columns[name])
    same_labels = first.labels == copy.labels and np.array_equal(first.codes, copy.codes)  # type: ignore[arg-type]
    if same_labels and np.array_equal(first.values, copy.values, equal_nan=True):
        notes.append(f"column '{name}' appears twice with the same cells, and is read once")
    else:
        columns[name] = replace(first, kind=Kind.REPEATED)


def _find_header(sample: list[Row]) -> int:
    """The first well-filled row, unless a fuller row of names follows it."""
    rows = [[cell.strip() for cell in cells] for _, cells in sample]
    counts = [sum(map(bool, row)) for row in rows]
    usual = sorted(counts)[len(counts) * 3 // 4]
    start = next(k for k, count in enumerate(counts) if 2 * count > usual)
    for k in range(start + 1, min(len(rows) - 1, start + 20)):
        is_fuller = counts[k] > max(counts[:k])
        is_comment = all(row[0].startswith("#") for row in rows[:k]) and rows[k][0][:1] != "#"
        if (is_fuller or is_comment) and _looks_like_names(rows[k], rows[k + 1 :]):
            start = k
    numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in rows[start])
    if 2 * numbers >= counts[start]:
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


def _check_one_header(sample: list[Row], missing: Sequence[str]) -> None:
    """A second row of words over the numbers holds either the true names or the units."""
    if len(sample) < 5 or sum(map(_is_word, sample[1][1])) < 2:
        return
    line, cells = sample[1]
    over = [cells[k].strip() for k in _numeric_columns(sample[2:]) if k < len(cells)]
    words = [cell for cell in over if _is_word(cell) and fold(cell) not in map(fold, missing)]
    is_label = any(LABEL.fullmatch(cell) for cell in words)
    if len(set(words)) > 1 and len(words) == len(over) and cells != sample[0][1] and not is_label:
        raise InputError(
            f"both line {sample[0][0]} and line {line} could hold the columns' names; choose with "
            "--header-row, and remove a row of units or descriptions below the names"
        )


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    """Those in which most of the rows' cells that are not gaps are numbers."""
    columns = itertools.zip_longest(*(cells for _, cells in rows[:HELD]), fillvalue="")
    counts = (
        (sum(map(is_number, cells)), sum(map(is_gap, cells)), len(cells)) for cells in columns
    )
    return [k for k, (numbers, gaps, size) in enumerate(counts) if 2 * numbers > size - gaps]


def _is_word(cell: str) -> bool:
    """Text that is not a number, a gap, or something like <0.5."""
    return not is_gap(cell) and cell.strip().lstrip("<>≤≥=~+-−.,$€£ ")[:1] not in "0123456789"


def _names(header: list[str], body: list[Row], notes: list[str], quoted_firsts: bool) -> list[str]:
    names = [tidy(cell) for cell in header]
    if names[0].startswith("# ") and len(names) > 1:
        names[0] = names[0][2:]
    # R's write.table gives the row names no heading. They are quoted, or else rising numbers.
    longer = all(len(cells) == len(names) + 1 for _, cells in body)
    if longer and len(names) > 1 and any(cells[-1].strip() for _, cells in body):
        firsts = [cells[0].strip() for _, cells in body]
        rising = all(map(str.isdecimal, firsts)) and firsts == sorted(firsts, key=float)
        if (quoted_firsts or rising) and len(set(firsts)) == len(body) > 2:
            notes.append("the header has no name for the first column, which holds row numbers")
            return ["", *names]
    return names


def body(rows: Iterable[Row], names: list[str], notes: list[str]) -> Iterator[Row]:
    """The rows of data, all of one width, without repeated headers or the remarks below."""
    width, repeats = len(names), 0
    named = [k for k, name in enumerate(names) if name]
    first, needed = named[0], named[-1] + 1
    held: deque[Row] = deque()
    for row in rows:
        cells = row[1]
        starts_alike = first < len(cells) and cells[first].strip("\ufeff ") == names[first]
        if starts_alike and [tidy(cell) for cell in cells[:needed]] == names[:needed]:
            repeats += 1
            continue
        held.append(row)
        if len(held) > HELD:
            yield _fitted(held.popleft(), width, needed)
    if repeats:
        notes.append(f"the header is repeated in {counted(repeats, 'line')}, which are skipped")
    tail, footer = list(held), 0
    while len(tail) > 1 and footer < _FOOTER and _is_remark(tail[-1][1], tail[:-1], names):
        footer += 1
        line = tail.pop()[0]
    if footer:
        notes.append(f"the totals or remarks below the table, from line {line} on, are skipped")
    yield from (_fitted(row, width, needed) for row in tail)


def _is_remark(cells: list[str], above: list[Row], names: list[str]) -> bool:
    """Whether a last row is new words, in any column, and none of a patient's numbers."""
    texts = {k: cell.strip() for k, cell in enumerate(cells) if cell.strip()}
    named = {k for k, name in enumerate(names) if name}
    if named.isdisjoint(texts):
        return True
    lead, *others = texts.values()
    if others and not _is_word(lead):
        return False
    if any(k < len(row) and row[k].strip() == texts[k] for _, row in above for k in texts):
        return False
    if lead.endswith((":", "=")) or (LABEL.fullmatch(lead) and len(cells) <= max(named)):
        return True
    if len(named) < 2 or not all(_is_word(text) or " " in text for text in texts.values()):
        return False
    if others and not any(" " in text for text in texts.values()):
        return False
    numeric = _numeric_columns(above[: max(1, len(above) - _FOOTER)])
    if any(k in numeric and not any(map(str.isalpha, text)) for k, text in texts.items()):
        return lead == "\x1a"
    is_wordy = " " in lead or lead[0] in "#(*\x1a-="
    return not texts.keys().isdisjoint(numeric) or (is_wordy and (bool(numeric) or not others))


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
