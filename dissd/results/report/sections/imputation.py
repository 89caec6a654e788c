"""What the report says of an imputation."""

from collections.abc import Iterator

from dissd.results.report import digits
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json
from dissd.support.wording import counted, listed

_MOST_COLUMNS = 40


def section(found: Findings) -> Section | None:
    if not (imputation := found.record.get("imputation")):
        return None
    parts = {"information": _missing_information(found)}
    methods = list(_sentences(imputation))
    return Section("gaps", "Gaps", [_columns(imputation)], "imputation.html", parts, methods)


def _columns(imputation: Json) -> Table:
    """The incomplete columns, the emptiest first."""
    ranked = sorted(imputation["columns"], key=lambda column: -(column["gaps"] or 0))
    rows = [
        Row(
            c["name"],
            [
                digits.count(c["gaps"]),
                "" if c["share"] is None else f"{c['share']:.1%}",
                c["model"],
                str(len(c["predictors"])),
            ],
        )
        for c in ranked[:_MOST_COLUMNS]
    ]
    notes = [] if ranked else ["No column has gaps, so nothing was imputed."]
    if sweeps := imputation["sweeps"]:
        state = "settled" if imputation["settled"] else "had not settled"
        notes.append(
            f"{imputation['imputations']} imputations {state} after {counted(sweeps, 'sweep')}."
        )
    if hidden := len(ranked) - len(rows):
        notes.append(f"Not shown: {counted(hidden, 'column')} with fewer gaps.")
    return Table(["Incomplete column", "Gaps", "Share", "Model", "Predictors"], rows, notes)


def _missing_information(found: Findings) -> Table:
    rows = [
        Row(found.labels.get(term["name"]) or term["name"], [f"{term['fraction_missing']:.0%}"])
        for term in found.shown
        if term.get("fraction_missing") is not None
    ]
    note = "The share of each term's variance that is due to the gaps."
    return Table(["Term", "Missing information"], rows, [note] if rows else [])


def _sentences(imputation: Json) -> Iterator[str]:
    filled = [c["name"] for c in imputation["columns"] if c["model"] in ("mean", "mode")]
    if modelled := len(imputation["columns"]) - len(filled):
        yield (
            f"Gaps in {counted(modelled, 'covariate')} were imputed {imputation['imputations']} "
            "times by chained equations, with the outcome among the predictors and an intercept "
            "for each site, and results were pooled by Rubin's rules. This assumes that cells are "
            "missing at random, given the observed covariates and the outcome."
        )
    if filled:
        yield f"Gaps in {listed('column', filled, 8)} took the mean or the commonest level."
