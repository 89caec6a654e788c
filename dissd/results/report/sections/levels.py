"""The rows in each level of the model's factors."""

import math

from dissd.numerics.wald import wald_row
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
        rows.append(Row(caption(record, name), [], strong=True))
        rows += [
            Row(k, [share(n, size), *_crude(found, name, k)], indented=True)
            for k, n in [*factors[name].items(), *gaps]
        ]
    if not rows:
        return None
    notes = [f"Of the {counted(size, 'row')} used."]
    if found.settings.get("weights"):
        notes.append("The counts are not weighted.")
    if any(WITHHELD in row.cells for row in rows):
        least = record["levels"]["least_cell"]
        notes.append(f"{WITHHELD} Withheld: it is below {least}, or would reveal one that is.")
    if rest := len(factors.keys() - wanted):
        notes.append(f"result.json has the counts of {counted(rest, 'more factor')}.")
    heads = ["Level", "Rows", *["Events"] * ("level_events" in record)]
    if _has_crude(found):
        heads += [f"Crude {str(found.ratio).lower()}", f"{found.level} CI"]
        notes.append("Crude ratios are from these counts alone, with Wald's intervals.")
    table = Table(heads, rows, notes)
    return Section("levels", "Counts by level", template="levels.html", parts={"table": table})


def _has_crude(found: Findings) -> bool:
    """Counts alone tell a ratio only of independent rows that are all followed alike."""
    plan = found.model.design.plan
    is_plain = not (plan.sampling_columns or plan.formula.offsets or plan.formula.times)
    return is_plain and "level_events" in found.record


def _crude(found: Findings, name: str, level: str) -> list[str]:
    """The level's events, and its ratio against the reference."""
    rows, events = (
        found.record["levels"]["counts"][name],
        found.record.get("level_events", {}).get(name, {}),
    )
    if level not in events:
        return []
    if events[level] is None or not rows[level]:
        return [WITHHELD if events[level] is None else f"{events[level]:,}"]
    cells, reference = [share(events[level], rows[level])], found.model.design.reference_level(name)
    if not _has_crude(found) or reference not in events:
        return cells
    if level == reference:
        return [*cells, "1", "reference"]
    pairs = [(events[k] or 0, (rows[k] or 0) - (events[k] or 0)) for k in (level, reference)]
    if min(min(pair) for pair in pairs) <= 0:
        return cells
    if found.model.family.can_be_separated:
        logs, variance = [math.log(a / b) for a, b in pairs], sum(1 / a + 1 / b for a, b in pairs)
    else:
        logs = [math.log(a / (a + b)) for a, b in pairs]
        variance = sum(1 / a - 1 / (a + b) for a, b in pairs)
    return [
        *cells,
        *found.effect(wald_row(logs[0] - logs[1], variance**0.5, math.inf, 1 - found.alpha)),
    ]
