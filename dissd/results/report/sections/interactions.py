"""What makes a model with interactions readable: effects at the averages, and the model itself."""

from dissd.results.report import digits
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json

_BY_COLUMNS = (
    "They come from the sparse model, which has no intervals. It chose single columns, so an "
    "interaction may stand in for a main effect; --select grouped avoids that, and gives intervals."
)


def averages(found: Findings) -> Section | None:
    if not (effects := found.record.get("interactions", {}).get("averages")):
        return None
    notes = [
        "Beside an interaction, a main effect's coefficient is its effect only where its partners "
        "are zero or at their reference level. These effects are at the partners' means instead, "
        "for one unit or against the reference level."
    ]
    heads = ["Effect at the averages", found.ratio or "Estimate"]
    template = None
    if found.is_sparse and not found.is_grouped:
        moving = (row for row in effects if row["estimate"])
        rows = [Row(found.label(row["name"]), [_size(found, row["estimate"])]) for row in moving]
        table, template = Table(heads, rows, [*notes, _BY_COLUMNS]), "two_columns.html"
    else:
        selection = " or selection" if found.is_sparse else ""
        notes.append(f"Nothing here is adjusted for multiplicity{selection}.")
        table = Table([*heads, f"{found.level} CI", "p"], [_row(found, r) for r in effects], notes)
    methods = ["Terms in interactions are also reported at the means of their partners."]
    return Section("averages", "Effects beside interactions", [table], template, methods=methods)


def sparse_model(found: Findings) -> Section | None:
    """Among interactions or splines, its coefficients may be far from the debiased estimates."""
    if not found.is_sparse or found.record.keys().isdisjoint(("interactions", "curves")):
        return None
    rows = [
        Row(found.label(term["name"]), [digits.number(term["coefficient"])])
        for term in [*found.model.intercept, *found.slopes]
        if term["selected"] and term["coefficient"] is not None
    ]
    scale = f", on the scale of the log {found.ratio.lower()}" if found.ratio else ""
    notes = [f"Predictions use these coefficients{scale}."]
    if not found.is_grouped:
        notes.append(
            "The debiased estimates are adjusted for all candidate terms. Where those overlap, no "
            "single one need be significant, however well the model predicts."
        )
    table = Table(["In the model that predicts", "Coefficient"], rows, notes)
    return (
        Section("model", "The model that predicts", [table], "two_columns.html") if rows else None
    )


def _row(found: Findings, row: Json) -> Row:
    cells = [*found.effect(row), digits.p_value(row["p_value"])]
    return Row(found.label(row["name"]), cells, row.get("reason", ""))


def _size(found: Findings, estimate: float) -> str:
    """Without a standard error, to two digits of its distance from no effect."""
    if not found.ratio:
        return digits.number(estimate)
    return digits.ratios([estimate], abs(estimate) / 10)[0]
