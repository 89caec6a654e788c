"""Parquet files, column by column where one of them is odd."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dissd.data.read.frames import Metadata
from dissd.data.tables.codes import KEY, Codes
from dissd.data.tables.column import Kind
from dissd.data.tables.storage import Nonzeros, check_size

_CELLS_AT_ONCE = 30_000_000


def read_parquet(data: bytes) -> tuple[pd.DataFrame, Metadata]:
    import pyarrow as pa
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
    schema = file.schema_arrow
    attrs = json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    codes = Codes.from_text(attrs.get(KEY))
    coded = [f.name for f in schema if f.name in codes and pa.types.is_integer(f.type)]
    plain = sorted({*schema.names} - {*coded}, key=schema.names.index) if coded else None
    check_size(file.metadata.num_rows, file.metadata.num_columns - len(coded))
    check_size(0, file.metadata.num_columns)
    table, metadata = file.read(plain), Metadata(sparse=_sparse_columns(file, coded))
    # pandas and R store a factor's levels in their order. Other writers list them as they come.
    has_factors = not {b"pandas", b"r"}.isdisjoint(table.schema.metadata or {})
    for k, name in enumerate(table.column_names):
        column = table.column(k)
        if pa.types.is_dictionary(column.type) and not (column.type.ordered or has_factors):
            table = table.set_column(k, name, column.cast(column.type.value_type))
        if not _converts(column):
            metadata.kinds[name] = (
                Kind.DATE if pa.types.is_temporal(column.type) else Kind.UNREADABLE
            )
            stand_in = 0.0 if metadata.kinds[name] is Kind.DATE else np.nan
            table = table.set_column(k, name, pa.array(np.full(len(table), stand_in)))
    # An integer column with a gap would otherwise become floats, which merge long ids.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}.get
    frame: pd.DataFrame = table.to_pandas(ignore_metadata=bool(metadata.kinds), types_mapper=exact)
    frame.attrs = {KEY: attrs.get(KEY)}
    names = [name for name in frame.index.names if name and name not in frame.columns]
    return frame.reset_index(names) if names else frame, metadata


def _sparse_columns(file: Any, names: list[str]) -> dict[str, Nonzeros]:
    """A few at a time, as a table of codes may be far too large to hold with its zeros."""
    rows, columns = file.metadata.num_rows, {}
    step = max(_CELLS_AT_ONCE // max(rows, 1), 1)
    for start in range(0, len(names), step):
        part = file.read(names[start : start + step])
        for name, column in zip(part.column_names, part.columns, strict=True):
            held = Nonzeros.of(column.to_numpy())
            columns[name] = replace(held, values=held.values.astype(np.float64))
    return columns


def _converts(column: Any) -> bool:
    import pyarrow as pa

    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return True
    try:
        column.validate(full=True)
        values = column.to_pandas()
        if pa.types.is_temporal(column.type) and column.null_count < len(column):
            str(values.dropna().min()), str(values.dropna().max())
    except (pa.ArrowException, ValueError, OverflowError, LookupError, NotImplementedError):
        return False
    return True
