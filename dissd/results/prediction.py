"""Applying a stored sparse model to new rows."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.read.arrays import check_alignment
from dissd.data.read.options import Reading
from dissd.data.read.sources import as_table
from dissd.data.tables.names import Lookup, fold, label_of, number_of, numbered
from dissd.data.tables.table import Table
from dissd.families import Widths
from dissd.families.random_intercept import Posterior
from dissd.imputation.equations import Equations
from dissd.imputation.gapped import GappedRows, columns_of
from dissd.imputation.pool import expected_terms
from dissd.results.model import Model
from dissd.results.record import cause_of_failure
from dissd.results.survival import survival_at
from dissd.support.errors import InputError, NoAnswerError
from dissd.support.types import Floats, Json
from dissd.support.wording import counted, listed

SCALES = ("response", "linear", "slopes")


@dataclass(frozen=True)
class Prediction:
    table: Table
    values: Floats
    """One for each row. NaN where there is none, and `notes` says why."""
    notes: list[str]


def predict(
    record: Json,
    source: Any,
    reading: Reading,
    scale: str,
    sites: Any,
    site_column: str | None,
    at: float | None = None,
    own_rows: Any = None,
) -> Prediction:
    if at is not None and scale != "response":
        raise InputError("--at gives the chance of survival, so it does not go with --scale")
    if scale not in SCALES:
        raise InputError(f"--scale must be one of {', '.join(SCALES)}, not {scale!r}")
    model = Model(record)
    if not model.valid:
        raise NoAnswerError(
            f"the result has no valid answer ({record['status']}), so it cannot predict. "
            + cause_of_failure(record)
        )
    if own_rows is not None and (
        "site_variation" not in record or sites is not None or site_column
    ):
        raise InputError(
            "--own-rows is for a fit with --random-intercepts, in place of --site or --site-column"
        )
    if not isinstance(source, str | os.PathLike):
        reading = replace(
            reading, summary_rows="keep"
        )  # The caller counts on a value for each row.
    table = as_table(source, as_in_the_fit(reading, model, record["settings"]))
    check_alignment(source, sites, "sites")
    _check_width(model, source, table)
    linear = _slopes_and_offset(model, table)
    notes: list[str] = []
    if "imputation" in record:
        linear += _for_gaps(model, record["imputation"], table, notes)
    if gaps := int(np.isnan(linear).sum()):
        notes.append(f"No prediction for {counted(gaps, 'row')} with a gap in a needed column.")
    if at is not None:
        return Prediction(table, survival_at(at, record, table, linear, notes), notes)
    if scale == "slopes":
        return Prediction(table, linear, notes)
    linear += sum(term["coefficient"] for term in model.intercept)
    if scale == "response" and "survival" in record:
        linear -= record["survival"]["centre"]
    if model.has_site_intercepts:
        names = _site_names(table, sites, site_column, record["settings"].get("site_column"))
        linear += _site_intercepts(
            model.intercept_by_site(), names, notes, "Use --scale slopes to rank rows without it"
        )
    elif own_rows is not None:
        linear += _own_effect(
            record, predict(record, own_rows, reading, "linear", None, None), notes
        )
    elif "site_effects" in record and "site_sd" in record and (sites is not None or site_column):
        known = {
            row["site"]: row["effect"]
            for row in record["site_effects"]
            if row.get("effect") is not None
        }
        names = _site_names(table, sites, site_column, None)
        linear += _site_intercepts(
            known, names, notes, "Work it out from the site's table with --own-rows"
        )
    return Prediction(table, linear if scale == "linear" else model.family.response(linear), notes)


def as_in_the_fit(reading: Reading, model: Model, settings: Json) -> Reading:
    """A code that was a gap in the fit, or a marker that was a level, is one here too."""
    overruled = set(map(fold, reading.not_missing))
    fitted = settings.get("reading", {}).get("missing", [])
    gaps = (*reading.missing, *(code for code in fitted if fold(code) not in overruled))
    return replace(reading, missing=gaps, codebook=reading.codebook or model.codebook)


def _check_width(model: Model, source: Any, table: Table) -> None:
    """An array has no names to go by, so another width means other columns."""
    columns = model.design.columns
    is_named = hasattr(source, "columns") or table.source
    if not is_named and columns == numbered(len(columns)) and table.columns != columns:
        raise InputError(
            f"X has {counted(len(table.columns), 'column')}, but the fit had {len(columns):,}"
        )


def _slopes_and_offset(model: Model, table: Table) -> Floats:
    """Only the columns of the sparse model are read."""
    slopes = np.array([term["coefficient"] for term in model.slopes], np.float64)
    total, complete = model.design.weighted_sum(table, slopes)
    linear = np.full(len(table), np.nan)
    linear[complete] = total
    return linear


def _for_gaps(model: Model, imputation: Json, table: Table, notes: list[str]) -> Floats:
    """What the gaps' expected values, given the rest of each row, add to the design's fills."""
    design, change = model.design, np.zeros(len(table))
    slopes = np.array([term["coefficient"] for term in model.slopes], np.float64)
    needed = {
        name for block, span in design.spans if slopes[span].any() for name in columns_of(block)
    }
    for name in sorted(needed):
        table.find(name)  # A misnamed column must not pass for an empty one.
    cases = Cases(design.plan, design.columns, table, ())
    modelled: set[str] = set()
    rows = np.zeros(len(table), bool)
    for name in needed:
        rows |= cases.lacks(name) & cases.complete
    if rows.any():
        notes.append(f"Gaps were imputed in {counted(int(rows.sum()), 'row')}.")
    if stored := imputation.get("equations"):
        equations = Equations.unpacked(stored["structure"], np.array(stored["numbers"], np.float64))
        modelled = {target.name for target in equations.targets}
        if rows.any():
            unscaled = np.outer([0.0, 1.0], np.ones(len(slopes)))
            gapped = GappedRows.of(
                design, cases, rows, equations.targets, unscaled, intercept=False
            )
            moved = expected_terms(equations, gapped) - gapped.x.columns(gapped.varying)
            change[rows] = moved @ slopes[gapped.varying]
    if crude := sorted(needed & cases.filled.keys() - modelled):
        notes.append(
            f"The fit has no imputation model for {listed('column', crude)}, so gaps there take "
            "the study's mean or commonest level."
        )
    return change


def _site_names(
    table: Table, sites: Any, column: str | None, fitted: str | None
) -> list[str | None]:
    if sites is not None and column is not None:
        raise InputError("give either --site or --site-column, not both")
    if sites is not None:
        names = [sites] * len(table) if np.ndim(sites) == 0 else list(sites)
        if len(names) != len(table):
            raise InputError(f"X has {counted(len(table), 'row')}, but sites has {len(names):,}")
        return [label_of(name) if isinstance(name, float) else str(name) for name in names]
    if column is None and fitted is not None and table.lookup.matches(fitted):
        column = fitted
    if column is None:
        raise InputError(
            "the model has an intercept for each site; say whose rows these are with --site NAME "
            "or --site-column COLUMN"
        )
    codes, labels = table.column(column).as_labels()
    return [labels[code] if code >= 0 else None for code in codes]


def _own_effect(record: Json, typical: Prediction, notes: list[str]) -> float:
    """A site's shrunken intercept, from its rows' outcomes and a typical site's predictors."""
    model, noise = Model(record), record["site_variation"]["noise"]
    cases = Cases(replace(model.design.plan, fills=None), (), typical.table, ())
    rows = cases.labelled() & ~np.isnan(typical.values)
    if not rows.any():
        raise InputError(
            f"--own-rows has no complete row with the outcome '{model.design.outcome}'"
        )
    loss = model.family.loss(Widths(scale=record.get("shape", {}).get("estimate", 1.0)))
    sd = record["site_sd"] / noise**0.5
    posterior = Posterior.of(loss, typical.values[rows], cases.outcome(rows), None, sd, noise)
    notes.append(
        f"The site's own intercept, from {counted(int(rows.sum()), 'row')}, is "
        f"{sd * posterior.mean:+.3g} against a typical site."
    )
    return float(sd * posterior.mean)


def _site_intercepts(
    known: dict[str, float], names: list[str | None], notes: list[str], remedy: str
) -> Floats:
    lookup, values = Lookup(list(known)), list(known.values())
    numbers = [number_of(site) for site in known]
    found: dict[str | None, float] = {}
    for name in filter(None, dict.fromkeys(names)):
        position, number = lookup.find(name), number_of(name)
        # A spreadsheet turns the label 007 into the number 7.
        if position is None and number is not None and numbers.count(number) == 1:
            position = numbers.index(number)
        if position is not None:
            found[name] = values[position]
    if lacking := [name or "" for name in dict.fromkeys(names) if name not in found]:
        cause = f"the result has no intercept for {listed('site', lacking)}"
        if not found:
            has = (
                f"it has one for {listed('site', known)}" if known else "the sites withheld theirs"
            )
            raise InputError(f"{cause}; {has}. {remedy}")
        rows = sum(name not in found for name in names)
        notes.append(f"No prediction for {counted(rows, 'row')}: {cause}.")
    return np.array([found.get(name, np.nan) for name in names], np.float64)
