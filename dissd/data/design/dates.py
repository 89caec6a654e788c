"""Dates and durations in a Cox model's time, as numbers of days."""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from dissd.data.design.factors import Node, Operation, Variable
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.conform import blank, cell_error
from dissd.data.tables.table import Table
from dissd.support.types import Floats

_DURATION = re.compile(r"(?:(-?\d+) days?,? )?\+?(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_DAY = timedelta(days=1)


def is_dated(column: Column) -> bool:
    """A spreadsheet's serial days need no reading, but 20240131 does."""
    return column.kind is Kind.DATE and not (column.values < 1900_00_00).any()


def in_days(table: Table, name: str, missing: Sequence[str]) -> tuple[Floats, bool]:
    """A column of dates or durations, and whether it holds dates."""
    column = blank(table.column(name), missing)
    codes, labels = column.as_labels()
    for read in (_date, _duration):
        days = np.array([*map(read, labels), np.nan])[codes]
        if not (unread := np.isnan(days) & (codes >= 0)).any():
            return days, read is _date
    unread &= np.isnan([*map(_date, labels), 0.0])[codes]
    cause = "holds dates that could be misread; write them as 2024-01-31, or give the time in days"
    raise cell_error(table, name, unread if unread.any() else codes >= 0, cause)


def _date(label: str) -> float:
    """Only ISO 8601, since 01/02/2024 is another day in another country."""
    try:
        moment = datetime.fromisoformat(label)
    except ValueError:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)) / _DAY


def _duration(label: str) -> float:
    if (found := _DURATION.fullmatch(label)) is None:
        return np.nan
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return timedelta(days, seconds, hours=hours, minutes=minutes) / _DAY


def dates_cancel(node: Node, dates: Collection[str]) -> bool:
    """Whether dates stand in it only as the difference of two."""
    return _dates_in(node, dates) == 0


def _dates_in(node: Node, dates: Collection[str]) -> float:
    """1 for a date, 0 for a number, and anything else for nonsense."""
    if not isinstance(node, Operation):
        return float(isinstance(node, Variable) and node.column in dates)
    first, *rest = parts = [_dates_in(argument, dates) for argument in node.arguments]
    if node.function in (np.add, np.subtract):
        return first + rest[0] * (1 if node.function is np.add else -1)
    if node.function in (np.minimum, np.maximum, np.positive):
        return first if all(other == first for other in rest) else np.nan
    return np.nan if any(parts) else 0.0
