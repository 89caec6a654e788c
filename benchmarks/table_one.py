"""A Table 1 of each public data set against pandas: python -m benchmarks.table_one FOLDER."""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import dissd

STUDIES = {
    "gusto": ("regl", "day30"),
    "ist": ("COUNTRY", "RXASP"),
    "support": ("dzgroup", "death"),
    "indo_rct": ("site", "rx"),
    "lung": ("sex", "died"),
}
"""Each data set's site column and groups."""


def compare(path, site, by):
    frame, start = pd.read_csv(path), time.process_time()
    table = dissd.describe(path, site_column=site, by=by)
    seconds, errors, found = time.process_time() - start, [], table.table
    for line in found.dropna(subset="median").itertuples():
        values = frame[line.column][(frame[by].astype(str) == line.group) | (not line.group)]
        truth = values.quantile([0.25, 0.5, 0.75]).to_numpy()
        errors += list(abs(truth - [line.q1, line.median, line.q3]) / values.std())
    return {
        "rows": table.n,
        "exchanges": table.to_dict()["rounds"],
        "seconds": seconds,
        "counts": len(found),
        "withheld": found["count"].isna().sum(),
        "quartiles": len(errors),
        "exact": np.mean(np.array(errors) < 1e-12),
        "median error in SDs": np.median(errors),
        "largest error in SDs": max(errors),
    }


if __name__ == "__main__":
    rows = {name: compare(Path(sys.argv[1], f"{name}.csv"), *own) for name, own in STUDIES.items()}
    print(pd.DataFrame(rows).T.round(4).to_string())
