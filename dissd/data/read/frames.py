"""Tables from pandas DataFrames, whose columns already have types."""

import datetime
import decimal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dissd.data.read.columns import numerals
from dissd.data.read.columns.cells import Cells, Interpreter
from dissd.data.read.columns.decimals import restored, widened
from dissd.data.read.columns.kinds import has_identifying_name, kind_of_numbers
from dissd.data.read.columns.value_labels import labelled_numbers, labelled_text
from dissd.data.read.layout import assemble
from dissd.data.read.options import Reading
from dissd.data.read.summaries import without_summaries
from dissd.data.tables.codes import KEY, Codes
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.names import label_of, number_of, tidy
from dissd.data.tables.storage import Nonzeros, check_size
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats

_AS_IT_IS = Reading()


@dataclass
class Metadata:
    """What a file says about its columns, beyond what a DataFrame holds."""

    value_labels: Mapping[Any, Mapping[Any, str]] = field(default_factory=dict)
    kinds: dict[Any, Kind] = field(default_factory=dict)
    """For dates that came as numbers, and for columns that could not be read."""
    notes: list[str] = field(default_factory=list)
    sparse: Mapping[str, Nonzeros] = field(default_factory=dict)
    """The codes of an extracted table, which are kept out of its DataFrame."""


def frame_table(
    frame: Any, source: str = "", reading: Reading = _AS_IT_IS, metadata: Metadata | None = None
) -> Table:
    """A site's whole table, which may hold identifiers and rows of totals."""
    frame = _as_pandas(frame)
    codes = Codes.from_text(frame.attrs.get(KEY))

    def read(rows: Flags | None) -> Table:
        part = frame if rows is None else frame.loc[rows]
        return _table(part, source, reading, metadata or Metadata(), find_identifiers=True)

    if codes.patterns:  # An extracted table has no totals.
        return replace(read(None), codes=codes)
    return without_summaries(read, reading)


def covariate_table(frame: Any) -> Table:
    """The X of an (X, y) pair, whose rows and numeric columns are all meant."""
    return _table(_as_pandas(frame), "", _AS_IT_IS, Metadata(), find_identifiers=False)


def _as_pandas(frame: Any) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    if not hasattr(frame, "to_pandas"):
        raise InputError(f"expected a pandas DataFrame, not {type(frame).__name__}")
    converted: pd.DataFrame = frame.to_pandas()
    for name, dtype in converted.dtypes.items():
        # Arrow and Polars list an unordered column's labels in the order that they met them.
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            converted[name] = converted[name].cat.reorder_categories(sorted(dtype.categories))
    return converted


def _table(
    frame: pd.DataFrame,
    source: str,
    reading: Reading,
    metadata: Metadata,
    *,
    find_identifiers: bool,
) -> Table:
    dtypes = list(frame.dtypes)
    check_size(len(frame), sum(not isinstance(dtype, pd.SparseDtype) for dtype in dtypes))
    check_size(0, len(dtypes))
    keys = list(frame.columns)
    names = [tidy(str(key)) for key in keys]
    if isinstance(frame.columns, pd.RangeIndex):
        names = [f"x{name}" for name in names]
    plain = np.array([t == np.float64 for t in dtypes], bool)
    block = iter(frame.iloc[:, np.flatnonzero(plain)].to_numpy(np.float64).T)

    def add(interpreter: Interpreter, name: str, position: int) -> None:
        typed = next(block) if plain[position] else _typed(frame.iloc[:, position], reading)
        if isinstance(typed, np.ndarray) and dtypes[position].kind == "f":
            typed = restored(typed)
        if kind := metadata.kinds.get(keys[position]):
            typed = Column(kind, typed)
        elif labels := metadata.value_labels.get(keys[position]):
            typed = _labelled(typed, labels, name, interpreter)
        if isinstance(typed, np.ndarray) and _is_too_long(typed, dtypes[position]):
            typed = _long_integers(frame.iloc[:, position], name, typed, find_identifiers)
        if isinstance(typed, Cells) and pd.api.types.is_string_dtype(frame.iloc[:, position]):
            interpreter.add_text(name, typed)
        elif isinstance(typed, Cells):
            interpreter.add_cells(name, typed)
        elif isinstance(typed, Column):
            interpreter.add_column(name, typed)
        else:
            kind = kind_of_numbers(name, typed) if find_identifiers else Kind.NUMBER
            interpreter.add_column(name, Column(kind, typed))

    interpreter = Interpreter(reading, typed_gaps=True, notes=list(metadata.notes))
    columns = assemble(names, interpreter, add)
    notes = tuple(interpreter.notes)
    return Table.from_columns(
        {**columns, **metadata.sparse}, len(frame), source=source, notes=notes
    )


def _is_too_long(values: Floats, dtype: Any) -> bool:
    """Whether a float could stand for two of a column's integers."""
    return dtype.kind in "iu" and bool((abs(values) >= 2.0**53).any())


def _long_integers(
    series: "pd.Series[Any]", name: str, values: Floats, may_identify: bool
) -> Column:
    """With their digits as labels, which keep patients and sites apart."""
    positions, distinct = pd.factorize(series)
    kind = Kind.IDENTIFIER if may_identify and has_identifying_name(name) else Kind.NUMBER
    return Column(kind, values, positions.astype(np.int32), tuple(map(str, distinct)))


def _labelled(typed: Any, labels: Mapping[Any, str], name: str, interpreter: Interpreter) -> Any:
    gaps = interpreter.gaps_of(name)
    if isinstance(typed, np.ndarray):
        column = labelled_numbers(typed, labels, gaps)
        if isinstance(column, Column) and column.kind is Kind.NUMBER:
            interpreter.remark("the scale in {}, whose ends have labels, is read as numbers", name)
        return column
    if isinstance(typed, Cells) and not labels.keys().isdisjoint(typed.labels):
        return _category(labelled_text(typed, labels, gaps), ordered=True)
    return typed


def outcome_column(values: Any) -> Column:
    """The y of an (X, y) pair."""
    if np.iscomplexobj(values):
        raise InputError("y must hold real numbers or labels")
    frame = pd.DataFrame({"y": pd.Series(values).reset_index(drop=True).infer_objects()})
    column = covariate_table(frame).column("y")
    is_labelled = column.codes is not None and column.kind is not Kind.NUMBER
    return replace(column, kind=Kind.CATEGORY) if is_labelled else column


def written(value: Any, decimal_mark: str | None) -> str:
    """A typed cell as text that reads back as the same value."""
    if isinstance(value, str):
        return value
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == int(value):
        return str(int(value))  # A database's long ids, which a float would merge.
    if isinstance(value, float | np.floating | decimal.Decimal):
        value = float(str(value)) if isinstance(value, np.float32 | np.float16) else value
        text = "" if value != value else label_of(float(value))
        text += "0" if numerals.TWO_WAYS.fullmatch(text) else ""
        return text.replace(".", decimal_mark or ".")
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.timedelta):
        return str(datetime.timedelta(seconds=round(value.total_seconds())))
    return "" if value is None else str(value)


def _typed(series: "pd.Series[Any]", reading: Reading) -> Any:
    """A Column, the Cells of a column of text, or an array of numbers."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        is_float = dtype.categories.dtype.kind == "f"
        categories = list(widened(dtype.categories) if is_float else dtype.categories)
        cells = _cells(series.cat.codes.to_numpy(), categories, None)
        # Value labels on only some numbers, such as 99 for unknown, do not make a category.
        partly_labelled = len({isinstance(category, str) for category in categories}) > 1
        return cells if partly_labelled else _category(cells, ordered=True)
    if pd.api.types.is_bool_dtype(dtype):
        codes = series.to_numpy(np.float64, na_value=np.nan)
        return _category(Cells(np.nan_to_num(codes, nan=-1).astype(np.int32), ["False", "True"]))
    if pd.api.types.is_complex_dtype(dtype):
        return Column(Kind.UNREADABLE, np.full(len(series), np.nan))
    if pd.api.types.is_numeric_dtype(dtype):
        if isinstance(dtype, np.dtype | pd.SparseDtype):
            return widened(series.to_numpy())
        stored = np.dtype(getattr(dtype, "numpy_dtype", float))
        return widened(series.to_numpy(stored if stored.kind == "f" else float, na_value=np.nan))
    try:
        positions, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError):
        positions, distinct = pd.factorize(series.astype(object).map(str))
        return replace(_category(_cells(positions, list(distinct), None)), kind=Kind.TEXT)
    if isinstance(dtype, pd.StringDtype):
        return Cells.tidied(positions.astype(np.int32), distinct.tolist())
    cells = _cells(positions, list(distinct), reading.decimal_mark)
    if dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
        return Column(Kind.DATE, np.full(len(series), np.nan), cells.codes, tuple(cells.labels))
    return cells


def _cells(codes: Any, distinct: Sequence[Any], decimal_mark: str | None) -> Cells:
    labels = [tidy(written(value, decimal_mark)) for value in distinct]
    return Cells(codes, labels).relabel(labels)


def _category(cells: Cells, *, ordered: bool = False) -> Column:
    values = np.array([number_of(label) for label in cells.labels], np.float64)
    is_code = not np.isnan(values).any() and "True" not in cells.labels
    kind = Kind.CODE if is_code else Kind.CATEGORY
    return Column(kind, cells.spread(values), cells.codes, tuple(cells.labels), ordered)
