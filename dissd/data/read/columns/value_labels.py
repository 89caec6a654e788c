"""Codes with value labels, as Stata and SPSS keep them. A column holds on to both."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dissd.data.read.columns.cells import Cells
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.conform import blank, means_no_answer
from dissd.data.tables.names import fold, label_of, number_of, tidy
from dissd.support.types import Floats


def labelled_numbers(
    values: Floats, names: Mapping[Any, str], gaps: tuple[str, ...]
) -> Column | Floats:
    """A category, a scale or a column in doubt. Where the labels say nothing, plain numbers."""
    codes = np.unique(values[~np.isnan(values)])
    labels = [tidy(names.get(code, "")) or label_of(code) for code in codes.tolist()]
    positions = np.where(np.isnan(values), -1, np.searchsorted(codes, values))
    cells = Cells(positions, labels).relabel(labels)
    column = blank(Column(Kind.CATEGORY, values, cells.codes, tuple(cells.labels), True), gaps)
    held = np.isin(codes, column.values)
    codes, labels = codes[held], [label for label, h in zip(labels, held, strict=True) if h]
    if all(number_of(label) == code for label, code in zip(labels, codes, strict=True)):
        return column.values
    is_named = np.array([code in names for code in codes.tolist()])
    if 2 * is_named.sum() <= len(codes):
        is_scale = is_named[0] and is_named[-1] and (np.diff(codes) == 1).all()
        if is_scale and not any(map(means_no_answer, labels)):
            return replace(column, kind=Kind.NUMBER)
        return replace(column, kind=Kind.PARTLY_LABELLED)
    numbers = np.array([number_of(label) for label in column.labels], np.float64)
    if np.isnan(numbers).any() or "true" in map(fold, labels):
        return column
    # Labels that are numbers, such as doses, are the values that were meant.
    return replace(column, kind=Kind.CODE, values=np.append(numbers, np.nan)[column.codes])


def labelled_text(cells: Cells, names: Mapping[Any, str], gaps: tuple[str, ...]) -> Cells:
    """Text codes under their labels, in the order of the codes."""
    order = np.argsort(cells.labels)
    codes = [cells.labels[k] for k in order]
    positions = np.append(np.argsort(order), -1)[cells.codes]
    keys, named = set(map(fold, gaps)), {tidy(str(k)): tidy(v) for k, v in names.items()}
    labels = ["" if fold(code) in keys else named.get(code) or code for code in codes]
    return Cells(positions, codes).relabel(labels)
