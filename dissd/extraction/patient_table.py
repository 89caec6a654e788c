"""The finished table, as a DataFrame or a Parquet file. Only there do the codes take up room."""

import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from dissd.data.tables.codes import KEY, Codes
from dissd.extraction.cohort import Step
from dissd.extraction.covariates import CodeColumn
from dissd.support.errors import InputError
from dissd.support.types import AnyArray

_CELLS_AT_ONCE = 500_000_000


@dataclass(frozen=True)
class PatientTable:
    plain: pd.DataFrame
    columns: Sequence[CodeColumn]
    codes: Codes
    steps: Sequence[Step]
    notices: Sequence[str]

    def frame(self) -> pd.DataFrame:
        rows = len(self.plain)
        is_large = rows * len(self.columns) > _CELLS_AT_ONCE
        store = pd.arrays.SparseArray if is_large else np.asarray
        cells = {column.name: store(_cells(column, 0, rows)) for column in self.columns}
        frame = pd.concat([self.plain, pd.DataFrame(cells, self.plain.index)], axis=1)
        frame.attrs = {KEY: self.codes.to_text(), "steps": list(map(list, self.steps))}
        return frame

    def write(self, path: Path, advance: Callable[[float], None] = lambda _: None) -> None:
        """`advance` is told the share of the rows that is written."""
        plain = pa.Table.from_pandas(self.plain, preserve_index=False)
        fields = [*plain.schema, *(pa.field(c.name, pa.int8(), False) for c in self.columns)]
        # Where pandas keeps a DataFrame's attrs, so that a part which it saves has them too.
        attrs = {"PANDAS_ATTRS": json.dumps({KEY: self.codes.to_text()})}
        schema = pa.schema(fields, attrs)
        step = max(_CELLS_AT_ONCE // max(len(self.columns), 1), 1)
        with (
            _replacing(path) as draft,
            pyarrow.parquet.ParquetWriter(
                draft,
                schema,
                compression="zstd",
                use_dictionary=plain.column_names,
                write_statistics=False,
            ) as writer,
        ):
            for start in range(0, len(plain), step):
                advance(start / len(plain))
                part = plain.slice(start, step)
                codes = (_cells(column, start, len(part)) for column in self.columns)
                writer.write_table(pa.table([*part.columns, *codes], schema=schema), step)


def _cells(column: CodeColumn, start: int, rows: int) -> AnyArray:
    cells = np.zeros(rows, np.int8)
    cells[column.rows[slice(*np.searchsorted(column.rows, [start, start + rows]))] - start] = 1
    return cells


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A file that only its owner may read, which takes the path's place once it is whole."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".dissd-", dir=path.parent) as folder:
            (draft := Path(folder) / path.name).touch(0o600)
            yield draft
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write '{path}': {error.strerror or error}") from None
