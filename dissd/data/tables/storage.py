"""Numeric columns side by side: a plain array, or a sparse one where most cells are zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from dissd.data.tables import limits
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats

_DENSEST = 0.15
"""Beyond this share of non-zero cells, dense arithmetic is the faster."""
_FEWEST_CELLS = 100_000
_FEWEST_COLUMNS = 50


class SparseRows(csr_array):  # type: ignore[misc]
    """Sparse float64 rows with sorted columns, in which a gap is a stored NaN."""

    def __len__(self) -> int:
        return int(self.shape[0])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        check_size(*self.shape)
        return np.asarray(self.toarray(), dtype)


Numbers: TypeAlias = Floats | SparseRows


@dataclass(frozen=True)
class Nonzeros:
    """A mostly-zero column while its table is being read."""

    rows: AnyArray
    values: Floats
    length: int

    @classmethod
    def of(cls, values: Floats) -> "Nonzeros":
        rows = np.flatnonzero(values != 0).astype(np.int32)
        return cls(rows, values[rows], len(values))

    def dense(self) -> Floats:
        values = np.zeros(self.length)
        values[self.rows] = self.values
        return values


def is_worth_sparse(rows: int, columns: int, nonzeros: float) -> bool:
    cells = rows * columns
    return columns >= _FEWEST_COLUMNS and cells >= _FEWEST_CELLS and nonzeros <= _DENSEST * cells


def side_by_side(columns: Sequence[Floats | Nonzeros], rows: int) -> Numbers:
    counts = (len(c.rows) if isinstance(c, Nonzeros) else int(np.count_nonzero(c)) for c in columns)
    if is_worth_sparse(rows, len(columns), 0) and is_worth_sparse(rows, len(columns), sum(counts)):
        return sparse_columns(columns, rows)
    check_size(rows, len(columns))
    numbers = np.empty((rows, len(columns)))
    whole = [c.dense() if isinstance(c, Nonzeros) else c for c in columns]
    step = max(256, 65_536 // max(1, len(whole)))  # In strips, which stay in the cache.
    for start in range(0, rows, step):
        for position, column in enumerate(whole):
            numbers[start : start + step, position] = column[start : start + step]
    return numbers


def sparse_columns(columns: Sequence[Floats | Nonzeros], rows: int) -> SparseRows:
    parts = [c if isinstance(c, Nonzeros) else Nonzeros.of(c) for c in columns]
    starts = np.cumsum([0, *(len(part.rows) for part in parts)])
    values = np.concatenate([np.zeros(0), *(part.values for part in parts)])
    indices = np.concatenate([np.zeros(0, np.int32), *(part.rows for part in parts)])
    return sparse_rows(csc_array((values, indices, starts), shape=(rows, len(parts))))


def sparse_rows(matrix: Any) -> SparseRows:
    """Any SciPy array in the one form that tables hold. The caller's array is never changed."""
    rows = SparseRows(matrix, dtype=np.float64)
    check_size(len(rows), rows.shape[1], rows.nnz)
    if not (rows.has_canonical_format and rows.data.all()):
        rows = rows.copy()
        rows.sum_duplicates()
        rows.eliminate_zeros()
    rows.indices = rows.indices.astype(np.int32, copy=False)
    rows.indptr = rows.indptr.astype(np.int32, copy=False)
    return rows


def chosen_columns(parts: Sequence[Numbers], positions: AnyArray) -> SparseRows:
    """Some columns of several arrays that stand side by side."""
    wide = [sparse_rows(part) for part in parts if part.shape[1]] or [sparse_rows(parts[0])]
    whole = wide[0] if len(wide) == 1 else hstack(list(map(csr_array, wide)), "csr")
    is_all = np.array_equal(positions, np.arange(whole.shape[1]))
    return sparse_rows(whole if is_all else whole[:, positions])


def column_of(by_column: csc_array, position: int) -> Floats:
    span = slice(*by_column.indptr[position : position + 2])
    return Nonzeros(by_column.indices[span], by_column.data[span], by_column.shape[0]).dense()


def gap_places(numbers: Numbers) -> tuple[AnyArray, AnyArray]:
    """The row and the column of each gap."""
    if not isinstance(numbers, SparseRows):
        rows, columns = np.nonzero(np.isnan(numbers))
        return rows, columns
    found = np.flatnonzero(np.isnan(numbers.data))
    return np.searchsorted(numbers.indptr, found, "right") - 1, numbers.indices[found]


def empty_columns(numbers: Numbers) -> Flags:
    if not isinstance(numbers, SparseRows):
        # Only a column whose first cell is a gap can be empty.
        empty = np.asarray(np.isnan(numbers[:1]).all(axis=0))
        empty[empty] = np.isnan(numbers[:, empty]).all(axis=0)
        return empty
    gaps = np.bincount(gap_places(numbers)[1], minlength=numbers.shape[1])
    return np.asarray(gaps == len(numbers))


def check_size(rows: int, columns: int, stored: int | None = None) -> None:
    """`stored` counts the cells of a sparse table that are not zero."""
    if columns > limits.COLUMNS:
        raise InputError(
            f"the table has {columns:,} columns, and the limit is {limits.COLUMNS:,}; "
            "leave out those that the study does not need"
        )
    if (rows * columns if stored is None else max(stored, rows)) > limits.CELLS:
        raise InputError(
            f"{rows:,} rows by {columns:,} columns pass the limit of {limits.CELLS:,} cells; "
            "use fewer columns, or split the rows into several sites"
        )
