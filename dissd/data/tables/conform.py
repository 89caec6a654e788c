"""Reading a column under its codebook entry, as numbers or as levels."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from dissd.data.tables.codebook import Entry
from dissd.data.tables.column import GAP_MARKERS, LEFT_OUT, PROBLEMS, UNUSABLE, Column, Kind
from dissd.data.tables.names import Lookup, fold, number_of
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats
from dissd.support.wording import counted, shorten

MISSING = -1
UNKNOWN = -2
_NO_ANSWER = re.compile(
    r"\b(unknown|missing|refus|declin|don.?t know|not (kn|ap|an|as|do|rec|st)|no answer|dk\b)"
)


def blank(column: Column, codes: Sequence[str]) -> Column:
    """The column with its missing codes taken out."""
    if not codes:
        return column
    numbers = [number for number in map(number_of, codes) if number is not None]
    cells = np.isin(column.values, numbers)
    if column.codes is not None:
        keys = set(map(fold, codes))
        cells |= np.array([*(fold(label) in keys for label in column.labels), False])[column.codes]
    return column.without(cells) if cells.any() else column


def means_no_answer(label: str) -> bool:
    return fold(label) in GAP_MARKERS or bool(_NO_ANSWER.search(fold(label)))


def not_numbers(column: Column) -> Flags:
    flags: Flags = np.isnan(column.values) & ~column.missing
    return flags


def out_of_range(column: Column, entry: Entry) -> Flags:
    low = -np.inf if entry.min is None else entry.min
    high = np.inf if entry.max is None else entry.max
    return (column.values < low) | (column.values > high)


class Levels:
    """Finds a label among levels or their aliases: by spelling, or else by numeric value."""

    def __init__(self, levels: Sequence[str], aliases: Mapping[str, str] | None = None) -> None:
        spellings = {**(aliases or {}), **{level: level for level in levels}}
        position = {level: k for k, level in enumerate(levels)}
        self._targets = [position[level] for level in spellings.values()]
        self._lookup = Lookup(list(spellings))
        self._by_value: dict[float | None, set[int]] = {}
        for spelling, target in zip(spellings, self._targets, strict=True):
            self._by_value.setdefault(number_of(spelling), set()).add(target)
        self._by_value.pop(None, None)

    def find(self, label: str, value: float | None = None) -> int:
        found = {self._targets[k] for k in self._lookup.matches(label)}
        found = found or self._by_value.get(number_of(label) if value is None else value, set())
        return next(iter(found)) if len(found) == 1 else UNKNOWN


def level_codes(column: Column, entry: Entry) -> AnyArray:
    """Each cell's position among the entry's levels, or MISSING, or UNKNOWN."""
    codes, labels = column.as_labels()
    values = np.full(len(labels) + 1, np.nan)
    values[codes] = column.values
    levels = Levels(entry.levels, entry.aliases)
    found = [
        levels.find(label, None if np.isnan(value) else float(value))
        for label, value in zip(labels, values, strict=False)
    ]
    positions: AnyArray = np.array([*found, MISSING])[codes]
    if column.codes is not None and column.ordered:
        # Two codes may share a value label, and still be two levels.
        for row in np.flatnonzero(abs(values[codes] - column.values) > 0):
            positions[row] = levels.find(labels[codes[row]], float(column.values[row]))
    return positions


def read_numbers(table: Table, name: str, entry: Entry) -> Floats:
    """A column as finite numbers, with NaN where it is missing."""
    column = _usable(table, name, entry)
    stray = not_numbers(column)
    if stray.any():
        raise cell_error(table, name, stray, _why_not_numbers(column))
    if (infinite := np.isinf(column.values)).any():
        raise infinite_error(table, name, infinite)
    outside = out_of_range(column, entry)
    if column.ordered:
        unanswered = np.array([*map(means_no_answer, column.labels), False])[column.codes]
        if (unanswered := unanswered & ~outside).any():
            cause = "is used as numbers, but one code's label marks a gap; name it with --missing"
            raise cell_error(table, name, unanswered, cause)
    if not outside.any():
        return column.values
    if entry.outside == "missing":
        return np.where(outside, np.nan, column.values)
    cause = (
        "has a value outside the codebook's range; correct it, widen the range, "
        'or set outside = "missing" for the column'
    )
    raise cell_error(table, name, outside, cause)


def read_levels(table: Table, name: str, entry: Entry) -> AnyArray:
    """A column as positions among the entry's levels, or MISSING, or UNKNOWN."""
    codes = level_codes(_usable(table, name, entry), entry)
    return np.maximum(codes, MISSING) if entry.outside == "missing" else codes


def problem(table: Table, name: str) -> InputError | None:
    """What stops a column from being used as it was read, if anything."""
    column = table.column(name)
    if column.kind in UNUSABLE:
        return InputError(f"column '{name}' {PROBLEMS[column.kind]}")
    if column.kind not in PROBLEMS:
        return None
    cells = not_numbers(column)
    if column.kind is Kind.UNCLEAR_GAP:
        cells = blank(column, sorted(GAP_MARKERS)).missing & ~column.missing
    if column.kind is Kind.PARTLY_LABELLED:
        numbers = np.array([*map(number_of, column.labels), None], np.float64)
        cells = (numbers[column.codes] != column.values) & ~column.missing
    # One part of a split file may be free of the cells at fault.
    return cell_error(table, name, cells, PROBLEMS[column.kind]) if cells.any() else None


def cell_error(table: Table, name: str, cells: Flags, cause: str) -> InputError:
    """An error whose message may leave the site. The cells are named only in its private part."""
    return InputError(f"column '{name}' {cause}", private=describe_cells(table, name, cells))


def infinite_error(table: Table, name: str, cells: Flags) -> InputError:
    return cell_error(table, name, cells, "has an infinite value; correct it or empty the cell")


def describe_cells(table: Table, name: str, cells: Flags) -> str:
    row, more = int(np.argmax(cells)), int(cells.sum()) - 1
    first = f"'{shorten(table.column(name).cell(row), 40)}' in {table.place(row)}"
    return f"{first}, and {counted(more, 'more cell')}" if more else first


def _usable(table: Table, name: str, entry: Entry) -> Column:
    column = table.column(name)
    if column.kind in UNUSABLE:
        raise InputError(f"column '{name}' {PROBLEMS[column.kind]}")
    return blank(column, entry.missing)


def _why_not_numbers(column: Column) -> str:
    if column.kind is Kind.UNCLEAR_NUMBER:
        return PROBLEMS[column.kind]
    if column.kind is Kind.MIXED or not np.isnan(column.values).all():
        return PROBLEMS[Kind.MIXED]
    held = LEFT_OUT.get(column.kind, "text")
    return f"holds {held} where numbers are needed; convert it, or use another column"
