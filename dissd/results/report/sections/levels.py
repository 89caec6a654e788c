"""The rows in each level of the model's factors."""

from dissd.results.report.captions import caption
from dissd.results.report.counts import WITHHELD, share
from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table
from dissd.support.wording import counted


def section(found: Findings) -> Section | None:
    """It is for the page alone, and leaves out the factors that have no term in its tables."""
    record, names = found.record, {term["name"] for term in found.shown}
    factors = record.get("levels", {}).get("counts", {})
    blocks = (block for block in found.model.blocks if not names.isdisjoint(block.names))
    wanted = {name for block in blocks for part in block.parts for name in part.factor.columns}
    wanted |= {name for factor in found.model.design.plan.formula.strata for name in factor.columns}
    imputed = {c["name"]: c["gaps"] for c in record.get("imputation", {}).get("columns", ())}
    size, rows = max(record["n"], 1), []
    for name in filter(wanted.__contains__, factors):
        gaps = [("Missing, and imputed", imputed[name])] if name in imputed else []
        rows.append(Row(caption(record, name), [""], strong=True))
        rows += [
            Row(k, [share(n, size)], indented=True) for k, n in [*factors[name].items(), *gaps]
        ]
    if not rows:
        return None
    notes = [f"Of the {counted(size, 'row')} used."]
    if found.settings.get("weights"):
        notes.append("The counts are not weighted.")
    if any(row.cells == [WITHHELD] for row in rows):
        least = record["levels"]["least_cell"]
        notes.append(f"{WITHHELD} Withheld: it is below {least}, or would reveal one that is.")
    if rest := len(factors.keys() - wanted):
        notes.append(f"result.json has the counts of {counted(rest, 'more factor')}.")
    table = Table(["Level", "Rows"], rows, notes)
    return Section("levels", "Counts by level", template="levels.html", parts={"table": table})
