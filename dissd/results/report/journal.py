"""The table for a journal: each factor's levels under its name, the reference among them."""

from collections.abc import Iterator

from dissd.data.design.coding import Block
from dissd.results.report import digits, tables
from dissd.results.report.findings import Findings
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json


def slopes(found: Findings) -> Table:
    heads = [
        "Term",
        found.ratio or "Estimate",
        f"{found.level} CI",
        "p",
        *["Adjusted p"] * found.is_adjusted,
    ]
    if found.is_sparse:
        heads.append("In the sparse model")
    terms = {term["name"]: term for term in found.shown if found.is_effect(term)}
    rows = [row for block in found.model.blocks for row in _block_rows(found, block, terms)]
    return Table(heads, rows, tables.term_notes(found))


def other_coefficients(found: Findings) -> Table:
    """The slopes that are no effects by themselves. They are never ratios."""
    rows = [
        Row(
            found.label(term["name"]),
            [*found.effect(term, as_ratio=False), digits.p_value(term["p_value"])],
            found.remark(term),
        )
        for term in found.shown
        if term["name"] in found.not_effects - found.baselines
    ]
    return Table(["Term", "Coefficient", f"{found.level} CI", "p"], rows, tables.not_effects(found))


def baselines(found: Findings) -> Table:
    """The intercepts, and slopes that stand in for one. They are never ratios."""
    standing_in = [term for term in found.shown if term["name"] in found.baselines]
    rows = [
        Row(term["name"], list(found.effect(term, as_ratio=False)), term.get("reason", ""))
        for term in [
            *found.model.intercept,
            *standing_in,
            *tables.in_order(found.model.site_intercepts, "name"),
        ]
    ]
    measure = "Log risk" if found.ratio == "Risk ratio" else found.model.family.baseline
    return Table(["Baseline", measure, f"{found.level} CI"], rows)


def _block_rows(found: Findings, block: Block, terms: dict[str, Json]) -> Iterator[Row]:
    names, part = [name for name in block.names if name in terms], block.parts[0]
    reference = found.reference(part) if len(block.parts) == 1 else None
    if reference is None:
        yield from (_row(found, found.labels[name], terms[name]) for name in names)
    elif names:
        column = str(part.factor.column)
        levels = found.model.design.plan.entries[column].levels
        yield Row(found.caption(column), [], strong=True)
        yield Row(reference, ["1" if found.ratio else "0", "reference"], indented=True)
        for name, level in zip(part.names, part.levels or (), strict=True):
            if name in terms and levels[level] != reference:
                yield _row(found, levels[level], terms[name], indented=True)


def _row(found: Findings, label: str, term: Json, *, indented: bool = False) -> Row:
    if term["estimate"] is None:
        return Row(label, [], term.get("reason", ""), not indented, indented)
    keys = ["p_value", *["p_adjusted"] * found.is_adjusted]
    cells = [*found.effect(term), *(digits.p_value(term[key]) for key in keys)]
    if found.is_sparse:
        cells.append("yes" if term["selected"] else "no")
    return Row(label, cells, found.remark(term), not indented, indented)
