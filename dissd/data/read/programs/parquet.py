"""Parquet files, column by column where one of them is odd."""

import io
from typing import Any

import numpy as np
import pandas as pd

from dissd.data.read.frames import Metadata
from dissd.data.tables.column import Kind
from dissd.data.tables.storage import check_size


def read_parquet(data: bytes) -> tuple[pd.DataFrame, Metadata]:
    import pyarrow as pa
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    table, metadata = file.read(), Metadata()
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
    frame: pd.DataFrame = table.to_pandas(ignore_metadata=bool(metadata.kinds))
    names = [name for name in frame.index.names if name and name not in frame.columns]
    return frame.reset_index(names) if names else frame, metadata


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
