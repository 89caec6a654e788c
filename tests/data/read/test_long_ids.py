"""Identifiers of 18 digits, of which a float holds only 16."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from dissd.data.read.sources import as_table

IDS = [900_000_000_000_000_000 + k // 2 for k in range(60)]


def saved(tmp_path, ids, form):
    frame = pd.DataFrame({"key": pd.array(ids, "Int64"), "x": np.arange(len(ids)) / 7})
    if form == "csv":
        frame.to_csv(tmp_path / "a.csv", index=False)
    if form == "parquet":  # As a database writes it, without pandas's own types.
        pyarrow.parquet.write_table(pa.table({"key": ids, "x": frame.x}), tmp_path / "a.parquet")
    if form == "decimal":
        keys = pa.array(ids).cast(pa.decimal128(20, 0))
        pyarrow.parquet.write_table(pa.table({"key": keys, "x": frame.x}), tmp_path / "a.decimal")
    others = {
        "frame": frame,
        "objects": frame.astype({"key": object}),
        "category": frame.astype({"key": "category"}),
    }
    return others.get(form, tmp_path / f"a.{form}")


@pytest.mark.parametrize("form", ["csv", "parquet", "decimal", "frame", "objects", "category"])
@pytest.mark.parametrize("gap", [[], [None]])
def test_each_keeps_its_digits(tmp_path, form, gap):
    codes, labels = as_table(saved(tmp_path, IDS + gap, form)).column("key").as_labels()
    assert [int(labels[code]) if code >= 0 else None for code in codes] == IDS + gap
