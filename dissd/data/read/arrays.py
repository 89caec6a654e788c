"""Tables from NumPy arrays, and from (X, y) pairs."""

from typing import Any

import numpy as np
from scipy.sparse import issparse

from dissd.data.read.columns.decimals import widened
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.names import numbered
from dissd.data.tables.storage import Numbers, SparseRows, check_size, sparse_rows
from dissd.data.tables.table import Table
from dissd.support.errors import InputError


def array_table(x: Any, y: Any = None) -> Table:
    """Columns x0, x1, ... and y, where NaN is missing. Float64 input is not copied."""
    if hasattr(x, "columns"):
        from dissd.data.read.frames import covariate_table  # Arrays of numbers need no pandas.

        table = covariate_table(x)
    else:
        matrix = _matrix(x)
        names = numbered(matrix.shape[1])
        table = Table(names, matrix, names)
    if y is None:
        return table
    name = "y"
    while hasattr(x, "columns") and table.lookup.matches(name):
        name += "_"
    others = {**table.others, name: _outcome(y, len(table))}
    columns = (*table.columns, name)
    notes = (*table.notes, *check_alignment(x, y, "y"))
    return Table(columns, table.numbers, table.number_names, others, "", notes, name)


def check_alignment(x: Any, other: Any, name: str) -> list[str]:
    """Rows are paired by position. Refuse pandas indexes that would pair them otherwise."""
    indexes = [getattr(part, "index", None) for part in (x, other)]
    if not all(hasattr(index, "equals") for index in indexes):
        return []
    first, second = x.index, other.index
    if first.equals(second) or len(first) != len(second):
        return []
    shared = first.isin(second) if first.nlevels == second.nlevels else np.zeros(1, bool)
    was_reset = any(np.array_equal(index, np.arange(len(first))) for index in (first, second))
    if shared.all() or (shared.any() and not was_reset):
        raise InputError(
            f"the indexes of X and {name} disagree; pass {name}.loc[X.index] to pair the rows by "
            f"index, or {name}.to_numpy() to pair them by position"
        )
    return [f"X and {name} have different indexes, and their rows are paired by position"]


def _matrix(x: Any) -> Numbers:
    if issparse(x) and x.ndim == 2 and x.dtype.kind != "c":
        rows = x.tocsr()
        return sparse_rows(SparseRows((widened(rows.data), rows.indices, rows.indptr), rows.shape))
    x = x.toarray() if issparse(x) else x
    try:
        if np.iscomplexobj(x):
            raise TypeError("complex numbers")
        masked = isinstance(x, np.ma.MaskedArray)
        matrix = widened(x) if hasattr(x, "dtype") else np.asarray(x, np.float64)
        matrix = np.where(np.ma.getmaskarray(x), np.nan, matrix) if masked else matrix
    except (TypeError, ValueError) as error:
        raise InputError(
            "X must be a rectangular array of real numbers; pass a DataFrame for text columns"
        ) from error
    if matrix.ndim != 2:
        raise InputError(f"X must have rows and columns, but its shape is {matrix.shape}")
    check_size(*matrix.shape)
    return matrix


def _outcome(y: Any, rows: int) -> Column:
    if isinstance(y, np.ma.MaskedArray):
        y = np.where(np.ma.getmaskarray(y), np.array(None), y.data)
    try:
        cells = y if hasattr(y, "shape") else np.asarray(y, dtype=object)
    except ValueError as error:
        raise InputError("y must hold one value for each row of X") from error
    if cells.shape == (rows, 1):
        cells = np.asarray(cells)[:, 0]
    if cells.shape != (rows,):
        raise InputError(f"X has {rows:,} rows, but the shape of y is {cells.shape}")
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu":
        return Column(Kind.NUMBER, widened(cells))
    from dissd.data.read.frames import outcome_column

    return outcome_column(cells)
