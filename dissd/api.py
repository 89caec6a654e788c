"""The public functions: `dissd.fit`, and its like for the other commands."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dissd.extraction.run import run_recipe
from dissd.launch.compare import plan_comparison
from dissd.launch.runtimes.choice import runtime_named
from dissd.launch.sites import plan_study, site_tables
from dissd.launch.table_one import plan_description
from dissd.launch.validation import plan_validation
from dissd.protocol.options import split_keywords
from dissd.results.compare.comparison import Comparison
from dissd.results.result import Result, why_invalid
from dissd.results.table_one.table_one import TableOne
from dissd.results.validation import Validation
from dissd.strategy.study import Progress
from dissd.support.errors import FitWarning

if TYPE_CHECKING:
    import pandas as pd


def fit(
    sites: Any,
    *,
    site_column: str | None = None,
    unlabelled: Any = None,
    runtime: str = "local",
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Fit one regression to the rows of all sites, from their sums.

    Args:
        sites: A list, or a dict by site name, of `(X, y)` pairs, DataFrames or file paths. With
            `site_column`, one DataFrame or path will do.
        site_column: The column that says which site a row belongs to.
        unlabelled: Covariate rows for the coordinator's pool: an array, a DataFrame or a path.
        runtime: `local`, `grpc` or `simulation`. All give the same numbers.
        progress: Called with the number and purpose of each exchange.
        **options: The options of `dissd fit`, such as `loss="huber"`, `formula="y ~ a + b"`,
            `select="sparse"` or `keep=["age"]`.

    Returns:
        The result. If the fit found no valid answer, its `status` says so, its table is empty of
        numbers, and a `FitWarning` is issued.

    Raises:
        InputError: A file, column, formula or option cannot be used.
        NoAnswerError: The outcome leaves no noise to measure.
        FederationError: A site's process failed.
    """
    run = runtime_named(runtime)
    chosen, reading = split_keywords(options)
    tables = site_tables(sites, site_column, reading, chosen)
    settings = {"runtime": runtime, "site_column": site_column, "reading": reading.to_json()}
    study = plan_study(tables, chosen, unlabelled, reading, settings)
    result = Result(run(study, tables, progress))
    if not result.valid:
        warnings.warn(why_invalid(result), FitWarning, stacklevel=2)
    return result


def describe(
    sites: Any,
    *,
    by: str | None = None,
    site_column: str | None = None,
    runtime: str = "local",
    progress: Progress | None = None,
    **options: Any,
) -> TableOne:
    """A paper's Table 1 of the rows of all sites, from their sums.

    Args:
        sites: As for `fit`, and so are `site_column`, `runtime` and `progress`.
        by: The column whose values are the groups, or `site`.
        **options: `columns` or `exclude`, `complete`, `weights`, `least_cell`, `secure_sums`,
            `timeout`, and those that say how files are read, such as `codebook`.

    Raises:
        InputError: A file, column or option cannot be used.
        FederationError: A site's process failed.
    """
    run = runtime_named(runtime)
    study, tables = plan_description(sites, site_column, runtime, options | {"by": by})
    return TableOne(run(study, tables, progress))


def compare(
    sites: Any,
    *,
    treatment: str,
    site_column: str | None = None,
    runtime: str = "local",
    progress: Progress | None = None,
    **options: Any,
) -> Comparison:
    """Compare two treatments by propensity weights, from the sites' sums.

    Args:
        sites: As for `fit`, and so are `site_column`, `runtime` and `progress`.
        treatment: The column of the two treatments.
        **options: The options of `dissd compare`, such as `outcome="died"`, `loss="logistic"`,
            `estimand="ate"` or `negative_control=["nc_*"]`.

    Returns:
        The comparison. If a diagnostic fails it has no effects, unless `unblind=True`.

    Raises:
        InputError: A file, column, formula or option cannot be used.
        FederationError: A site's process failed.
    """
    run = runtime_named(runtime)
    options = options | {"treatment": treatment}
    return Comparison(run(*plan_comparison(sites, site_column, runtime, options), progress))


def validate(
    result: Any,
    sites: Any,
    *,
    site_column: str | None = None,
    runtime: str = "local",
    progress: Progress | None = None,
    **options: Any,
) -> Validation:
    """Judge a stored model's predictions at other sites, from their sums.

    Args:
        result: A `Result`, or the path of one.
        sites: As for `fit`, and so are `site_column`, `runtime` and `progress`.
        **options: `weights`, `cluster` and `confidence`, which default to the fit's (`""` is no
            column); `at`, the time at which a Cox model's predicted survival is judged;
            `secure_sums` and `timeout`; and those that say how files are read.

    Raises:
        InputError: A file or option cannot be used, or a site lacks a column of the model.
        NoAnswerError: The result has no valid answer.
        FederationError: A site's process failed.
    """
    run = runtime_named(runtime)
    study, tables = plan_validation(result, sites, site_column, runtime, options)
    return Validation(run(study, tables, progress))


def extract(
    recipe: str | os.PathLike[str], source: Any, *, out: str | os.PathLike[str] | None = None
) -> "pd.DataFrame":
    """Turn a site's long tables into one row for each patient.

    Args:
        recipe: The path of the recipe that every site runs.
        source: A folder of CSV or Parquet files, a DuckDB or SQLite file, a database's URL, or an
            Ibis connection.
        out: A Parquet file to write as well.

    Returns:
        The table. Its `attrs` say which columns are codes, and under `steps` how many patients
        each step removed and left. Each notice is issued as a warning.

    Raises:
        InputError: The recipe or the source cannot be used, or an arm is empty.
    """
    table = run_recipe(Path(recipe), source, None if out is None else Path(out))
    for notice in table.notices:
        warnings.warn(notice, stacklevel=2)
    return table.frame()
