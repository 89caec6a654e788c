"""A result as plain text. A long name gets its own line; no number is cut."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rich.cells import cell_len, chop_cells

from dissd.results.report import digits, sections, tables
from dissd.results.report.findings import FEW_SITES, Findings
from dissd.results.report.tables import Row, Table
from dissd.support.literal import plain
from dissd.support.types import Json

WIDTH = 100
_PROSE_WIDTH = 80
_GAP = "  "
_MOST_SITE_ROWS = 80
_WHOLE_PART = re.compile(r"[<>-]?[\d,]+(?=$|[.e%])")


def summary(found: Findings, *, with_warnings: bool = True, width: int = WIDTH) -> str:
    """Tables may be `width` columns wide, or as wide as the prose if that is more."""
    limit = max(width, _PROSE_WIDTH)
    event = f"The event is {found.event}. " if found.event else ""
    blocks = [_wrapped(found.title) + _wrapped(f"{event}{found.rows} {found.ending}")]
    if found.valid:
        blocks += [_laid_out(table, limit) for table in _tables(found) if table.rows or table.notes]
    if with_warnings:
        said = found.record["warnings"]
        blocks.append([line for text in said for line in _wrapped(f"Warning: {text}", _GAP)])
    return "\n\n".join("\n".join(block) for block in blocks if block)


def of_tables(title: str, shown: Sequence[Table], width: int) -> str:
    """For an analysis that is not a fit."""
    blocks = [_wrapped(title), *(_laid_out(table, max(width, _PROSE_WIDTH)) for table in shown)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _tables(found: Findings) -> Iterator[Table]:
    totals = found.record["accounting"]
    if totals["rows_used"] != totals["rows"] and 1 < len(found.record["sites"]) <= FEW_SITES:
        counts = tables.accounting(found)
        yield replace(counts, rows=[replace(row, remark="") for row in counts.rows])
    yield from sections.tables(sections.BEFORE_ESTIMATES, found)
    yield _terms(found)
    yield tables.selective(found, {})
    yield from sections.tables(sections.AFTER_ESTIMATES, found)
    yield tables.joint_tests(found)
    yield tables.contrasts(found)
    if found.record.get("heterogeneity"):
        yield _by_site(found)
        yield tables.heterogeneity(found, {})


def _terms(found: Findings) -> Table:
    middle = [found.ratio] if found.ratio else []
    heads = [
        "Term",
        "Estimate",
        "SE",
        *middle,
        f"{found.level} CI",
        "p",
        *["Adj. p"] * found.is_adjusted,
    ]
    own = found.model.site_intercepts
    intercepts = found.model.intercept + (
        tables.in_order(own, "name") if len(own) <= FEW_SITES else []
    )
    rows = [_term(found, term, is_slope=False) for term in intercepts]
    rows += [_term(found, term, is_slope=True) for term in found.shown]
    notes = tables.term_notes(found) + tables.not_effects(found)
    if len(own) > FEW_SITES:
        notes.append(f"Not shown: the intercepts of {len(own):,} sites.")
    if any(not term["selected"] and term["estimate"] is not None for term in found.shown):
        notes.insert(0, "* Not in the sparse model.")
    if references := found.references():
        pairs = ", ".join(f"{column} = {level}" for column, level in references.items())
        notes.append(f"Reference levels: {pairs}.")
    if found.truth is not None:
        heads.insert(1, "Truth")
        notes.append(_against_truth(found))
    return Table(heads, rows, [" ".join(notes)] if notes else [])


def _term(found: Findings, term: Json, *, is_slope: bool) -> Row:
    name, se = term["name"], term["se"]
    estimate, interval = found.effect(term, as_ratio=False)
    cells = [estimate, digits.number(se, se)]
    if not found.ratio:
        cells.append(interval)
    elif is_slope and found.is_effect(term):
        cells += found.effect(term)
    else:
        cells += ["", ""]
    cells.append(digits.p_value(term["p_value"]))
    cells += [digits.p_value(term["p_adjusted"]) if is_slope else ""] * found.is_adjusted
    if found.truth is not None:
        cells.insert(0, digits.number(found.truth.get(name), se))
    mark = "" if term["selected"] or term["estimate"] is None else " *"
    return Row(name + mark, cells, found.remark(term))


def _against_truth(found: Findings) -> str:
    truth = found.truth or {}
    pairs = [(term, truth[term["name"]]) for term in found.slopes if term["name"] in truth]
    real = [term["selected"] for term, value in pairs if value]
    false = sum(term["selected"] for term, value in pairs if not value)
    covers = [t["ci_low"] <= value <= t["ci_high"] for t, value in pairs if t["se"] is not None]
    chosen = f"{sum(real)} of {len(real)} real effects were selected, with {false} false; "
    return (
        f"Against the truth: {chosen * found.is_sparse}{sum(covers):,} of {len(covers):,} "
        "intervals hold the true value."
    )


def _by_site(found: Findings) -> Table:
    if len(found.record.get("by_site", [])) > _MOST_SITE_ROWS:
        return Table([], [], ["Each site's own estimates are in the report; write it with --out."])
    return tables.by_site(found, {})


def _laid_out(table: Table, limit: int) -> list[str]:
    notes = [line for note in table.notes for line in _wrapped(note)]
    if not table.rows:
        return notes
    heads, *cells = _columns(table, limit)
    room = limit - len(heads) - len(_GAP)
    labels = [_GAP * row.indented + plain(row.label) for row in table.rows]
    fitting = (cell_len(label) for label in [table.heads[0], *labels])
    width = max((length for length in fitting if length <= room), default=0)
    width = max(room, 0) if any(cell_len(label) > room for label in labels) else width
    rule = "-" * (width + len(_GAP) + len(heads))
    lines = [*_beside(table.heads[0], heads, width), rule]
    for label, numbers, row in zip(labels, cells, table.rows, strict=True):
        lines += _beside(label, numbers, width)
        if row.remark:
            lines += _wrapped(f"{_GAP}({row.remark})", _GAP)
    return [*lines, rule, *notes] if notes else lines


def _beside(label: str, numbers: str, width: int) -> list[str]:
    if not numbers.strip():
        return chop_cells(label, _PROSE_WIDTH)
    if cell_len(label) > width:
        return [*chop_cells(label, _PROSE_WIDTH), (" " * width + _GAP + numbers).rstrip()]
    return [(label + " " * (width - cell_len(label)) + _GAP + numbers).rstrip()]


def _columns(table: Table, limit: int) -> list[str]:
    """The heads, then each row's cells, side by side."""
    columns = []
    for at, head in enumerate(table.heads[1:]):
        cells = [head, *_aligned([row.cells[at] if row.cells else "" for row in table.rows])]
        width = max(map(len, cells))
        columns.append([cell.rjust(width) for cell in cells])
    lines = [_GAP.join(cells) for cells in zip(*columns, strict=True)]
    if len(lines[0]) + len(_GAP) <= limit:
        return lines
    # Extreme magnitudes leave no room to line the columns up.
    return [_GAP.join(filter(None, map(str.strip, cells))) for cells in zip(*columns, strict=True)]


def _aligned(cells: Sequence[str]) -> list[str]:
    """Cells padded on the right, so that their decimal points, or their `to`s, line up."""
    tails = []
    for cell in cells:
        whole = _WHOLE_PART.match(cell)
        anchor = cell.index(" to ") if " to " in cell else whole.end() if whole else len(cell)
        tails.append(len(cell) - anchor)
    return [cell + " " * (max(tails) - tail) for cell, tail in zip(cells, tails, strict=True)]


def _wrapped(text: str, indent: str = "") -> list[str]:
    lines = textwrap.wrap(
        plain(text), _PROSE_WIDTH, subsequent_indent=indent, break_on_hyphens=False
    )
    return [part for line in lines for part in chop_cells(line, _PROSE_WIDTH)]
