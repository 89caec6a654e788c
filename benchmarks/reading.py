"""Time the reading of CSV files as their rows grow tenfold, and a whole fit from 100 MB.

Usage: python benchmarks/reading.py [--rows 2000]
Exits 1 if a cell is misread, or if ten times the rows takes over fifteen times as long.
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import dissd
from dissd.data.read.arrays import array_table
from dissd.data.read.sources import read_table
from dissd.protocol.options import Options
from dissd.strategy.prepare.columns import array_design

FORMS = {"plain": {}, "semicolons, decimal commas": {"sep": ";", "decimal": ",", "na_rep": "NA"}}


def ward_export(rows):
    rng = np.random.default_rng(0)
    columns = {"patient_id": [f"P{k:07}" for k in range(rows)]}
    for k in range(16):
        values = rng.normal(100, 20, rows).round(k % 5)
        columns[f"lab{k}"] = np.where(rng.random(rows) < 0.05, np.nan, values)
    columns |= {f"group{k}": rng.choice(["none", "mild", "severe"], rows) for k in range(8)}
    return pd.DataFrame(columns)


def cpu_seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def time_files(label, frames, folder, form, repeats=3):
    """Small files are read more often, and the sizes take turns, so that all meet the same load."""
    paths = [folder / f"{len(frame)}.csv" for frame in frames]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_csv(path, index=False, **form)
        expected = frame.select_dtypes("number").to_numpy()
        if not np.array_equal(read_table(path).numbers, expected, equal_nan=True):
            sys.exit(f"{label}: the numbers were misread")
    times = np.zeros(len(frames))
    for _ in range(repeats):
        for k, path in enumerate(paths):
            reads = len(frames[-1]) // len(frames[k])
            work = partial(read_table, path)
            times[k] += sum(cpu_seconds(work, 1) for _ in range(reads)) / (reads * repeats)
    told = {key: value for key, value in form.items() if key != "na_rep"}
    for frame, path, ours in zip(frames, paths, times, strict=True):
        theirs = cpu_seconds(partial(pd.read_csv, path, **told))
        shape = "{:,} x {:,}".format(*frame.shape)
        print(f"{label:28}{shape:>14}{ours:9.3f} s   (pandas, told the form: {theirs:.3f} s)")
    return times


def time_arrays():
    rng = np.random.default_rng(0)
    pairs = [(rng.normal(size=(100, 500)), rng.normal(size=100)) for _ in range(100)]

    def work():
        tables = {str(k): array_table(*pair) for k, pair in enumerate(pairs)}
        design = array_design(Options(), tables)
        return [design.build(table) for table in tables.values()]

    print(f"100 sites of 100 x 500, from arrays to rows: {1e3 * cpu_seconds(work, 10):.1f} ms")


def time_fit(label, path, formula):
    """A whole fit from a file, beside pandas.read_csv and the same fit of its DataFrame."""
    fit = partial(dissd.fit, formula=formula)
    if not fit([path]).table.equals(fit([pd.read_csv(path)]).table):
        sys.exit(f"{label}: the two fits differ")
    ours, theirs = np.min(
        [
            [cpu_seconds(lambda: fit([path]), 1), cpu_seconds(lambda: fit([pd.read_csv(path)]), 1)]
            for _ in range(5)
        ],
        axis=0,
    )
    size = f"{path.stat().st_size / 1e6:.0f} MB"
    print(f"{label:28}{size:>7}{ours:6.2f} s, {ours / theirs:.2f} times pandas and the same fit")


def time_fits(folder, rows=620_000):
    frame, path, rng = ward_export(rows), folder / "large.csv", np.random.default_rng(1)
    frame["y"] = (0.05 * frame.lab3.fillna(100) + rng.normal(size=rows)).round(3)
    frame.to_csv(path, index=False)
    time_fit("an export", path, "y ~ .")
    time_fit("three of its columns", path, "y ~ lab3 + group1")
    frame[["y", "lab3", "group1"]].to_csv(path, index=False)
    time_fit("a file of only those", path, "y ~ lab3 + group1")
    frame = pd.DataFrame(rng.normal(size=(135_000, 100))).add_prefix("x")
    frame.assign(y=frame.x0 + rng.normal(size=len(frame))).round(4).to_csv(path, index=False)
    time_fit("101 columns of numbers", path, "y ~ .")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2000, help="the smallest file's rows")
    rows, ratios = parser.parse_args().rows, []
    with tempfile.TemporaryDirectory() as folder:
        frames = [ward_export(rows * k) for k in (1, 10, 100)]
        for label, form in FORMS.items():
            times = time_files(label, frames, Path(folder), form)
            ratios += [times[1] / times[0], times[2] / times[1]]
        genes = np.random.default_rng(0).normal(8, 1, (71, 4089)).round(6)
        time_files("wide", [pd.DataFrame(genes).add_prefix("gene")], Path(folder), {})
        time_fits(Path(folder))
    time_arrays()
    print("ten times the rows:", ", ".join(f"{ratio:.1f}" for ratio in ratios), "times the time")
    sys.exit(int(max(ratios) > 15))


if __name__ == "__main__":
    main()
