"""Forest plots: of the model's terms, and of one term at each site."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dissd.results.report import digits, tables
from dissd.results.report.figures.axes import Axis, Tick
from dissd.results.report.figures.lettering import fitted, width_of
from dissd.results.report.findings import Findings
from dissd.support.types import Json
from dissd.support.wording import counted

_MOST_LINES = 60
_MOST_PANELS = 24
_MOST_SITES = 40
_LINE, _TOP, _BOTTOM = 24, 28, 46
_FONT, _BOLD = 12.5, 13.5
"""Bold letters take the room of a larger size."""
_INDENT = 14
_COLUMN = 104
_OTHER_UNITS = 1000
"""A term with an interval this many times the usual one has no say in the axis."""


@dataclass(frozen=True)
class Line:
    label: str
    title: str
    text: str
    y: int
    x: float
    left: float
    right: float
    inside: bool
    cut_left: bool
    cut_right: bool
    excludes_null: bool
    pooled: bool
    is_heading: bool = False
    indent: int = 0
    has_point: bool = True
    counts: Sequence[str] = ()


@dataclass(frozen=True)
class Forest:
    heading: str
    measure: str
    scale: str
    width: int
    bottom: int
    height: int
    axis: Axis
    ticks: list[Tick]
    null: float
    lines: list[Line]
    notes: list[str]
    columns: Sequence[tuple[float, str]] = ()
    """Where each column of the lines' `counts` ends, and its head."""


def of_terms(found: Findings) -> Forest | None:
    terms = [t for t in found.shown if _has_interval(t) and found.is_effect(t)]
    if not terms:
        return None
    notes = []
    if len(terms) > _MOST_LINES:
        notes.append(f"The {_MOST_LINES} strongest of the table's {len(terms):,} terms are drawn.")
        strongest = {term["name"] for term in found.strongest(terms)[:_MOST_LINES]}
        terms = [term for term in terms if term["name"] in strongest]
    rows = [(found.labels[term["name"]], term) for term in terms]
    return _forest(found, "Term", rows, None, 880, notes)


def of_sites(found: Findings) -> list[Forest]:
    """For each of the first terms that were compared: the sites' own estimates, then all sites'."""
    pooled = {term["name"]: term for term in found.slopes if _has_interval(term)}
    panels, exposure = [], found.record.get("exposure", {}).get("terms", ())
    by_term = tables.by_term(found, "by_site")
    for name in sorted(by_term, key=lambda name: name not in exposure):
        own = by_term[name]
        fits, notes = list(filter(_has_interval, own)), tables.lacking_sites(own)
        if not fits or name not in pooled or name in found.baselines:
            continue
        if any(row.get("weight") for row in fits):
            notes.append("In brackets: each site's rows, and its weight.")
        if len(fits) > _MOST_SITES:
            notes.append(f"The {_MOST_SITES} most precise of {counted(len(fits), 'site')}.")
            fits = tables.in_order(sorted(fits, key=lambda row: row["se"])[:_MOST_SITES])
        heads: list[str] = []
        if name in exposure:
            heads, fits = _with_arms(found, name, own if len(own) <= _MOST_SITES else fits, notes)
        rows = [*((_site_label(row), row) for row in fits), ("All sites", pooled[name])]
        width = 880 if name in exposure else 428
        panels.append(_forest(found, found.labels[name], rows, pooled[name], width, notes, heads))
        if len(panels) == _MOST_PANELS:
            break
    return panels


def _with_arms(
    found: Findings, term: str, rows: list[Json], notes: list[str]
) -> tuple[list[str], list[Json]]:
    """The two levels that a term compares, and the sites' rows with their `counts` in each."""
    told = {own["site"]: own["arms"] for own in found.record.get("arms", ()) if own["arms"]}
    part = next(block for block in found.model.blocks if term in block.names).parts[0]
    levels: list[str | None] = ["1", "0"]
    if part.levels and part.factor.column:
        known = found.model.design.plan.entries[part.factor.column].levels
        levels = [known[part.levels[part.names.index(term)]], found.reference(part)]
    if not told or None in levels:
        return [], rows

    def counts(site: str) -> list[str]:
        arms = [arm for level in levels for arm in told.get(site, ()) if arm["level"] == level]
        return [
            f"{arm['rows']:,}" if arm["events"] is None else f"{arm['events']:,} / {arm['rows']:,}"
            for arm in arms
        ]

    notes.append(f"Under each level stand its {'events and ' * bool(found.ratio)}rows.")
    heads = [fitted(f"{part.factor.column} = {level}", _BOLD, _COLUMN - 6) for level in levels]
    if heads[0] == heads[1] or any(head.endswith("…") for head in heads):
        heads = [fitted(str(level), _BOLD, _COLUMN - 6) for level in levels]
    return heads, [row | {"counts": counts(row["site"])} for row in rows]


def of_subgroups(
    found: Findings, heading: str, groups: Mapping[str, list[Json]], overall: Json
) -> Forest | None:
    """Each group's levels under its heading, then all rows."""
    rows: list[tuple[str, Json | None]] = []
    notes = []
    for title, effects in groups.items():
        rows += [(title, None), *((row["level"], row) for row in effects if _has_interval(row))]
        notes += [
            f"No estimate for '{row['level']}': {row.get('reason', 'no reason is recorded')}."
            for row in effects
            if not _has_interval(row)
        ]
    rows += [("All rows", overall)] * _has_interval(overall)
    if len(rows) == len(groups):
        return None
    return _forest(found, fitted(heading, _BOLD, 600), rows, overall, 880, notes)


def _site_label(row: Json) -> str:
    if row.get("rows") is None or row.get("weight") is None:
        return str(row["site"])
    return f"{row['site']} ({row['rows']:,}; {row['weight']:.0%})"


def shared_notes(panels: list[Forest]) -> list[str]:
    """The notes that every panel has, which need saying only once."""
    first = panels[0].notes if panels else []
    return [note for note in first if all(note in panel.notes for panel in panels)]


def _has_interval(row: Json) -> bool:
    return None not in (row["estimate"], row["se"], row["ci_low"], row["ci_high"])


def _forest(
    found: Findings,
    heading: str,
    rows: Sequence[tuple[str, Json | None]],
    pooled: Json | None,
    width: int,
    notes: list[str],
    heads: Sequence[str] = (),
) -> Forest:
    """A row without numbers is the heading of those below it."""
    texts = [_text(found, row) if row else "" for _, row in rows]
    indent = _INDENT * any(row is None for _, row in rows)
    widest = max(width_of(label, _FONT if row else _BOLD) for label, row in rows)
    label_room = min(0.31 * width + 5 * indent, 12 + indent + widest)
    text_room = min(0.45 * width, 14 + max(width_of(text, _FONT) for text in texts))
    span = _span([row for _, row in rows if row and _has_interval(row)])
    axis = Axis.around(*span, label_room + _COLUMN * len(heads) + 8, width - text_room - 8)
    lines = []
    for position, ((label, row), text) in enumerate(zip(rows, texts, strict=True)):
        has_point = row is not None and _has_interval(row)
        estimate, low, high = (
            row[key] if row and has_point else 0.0 for key in ("estimate", "ci_low", "ci_high")
        )
        lines.append(
            Line(
                label=fitted(label, _FONT if row else _BOLD, label_room - indent),
                title=label,
                text=text,
                y=_TOP + _LINE * position + _LINE // 2,
                x=axis.place(estimate),
                left=axis.place(low),
                right=axis.place(high),
                inside=axis.low <= estimate <= axis.high,
                cut_left=low < axis.low,
                cut_right=high > axis.high,
                excludes_null=low > 0 or high < 0,
                pooled=row is not None and row is pooled,
                is_heading=row is None,
                has_point=has_point,
                counts=(row or {}).get("counts", ()),
                indent=indent * (row is not None and row is not pooled),
            )
        )
    most = max(4, int((axis.end - axis.start) / (42 if found.ratio else 62)))
    bottom, measure = _TOP + _LINE * len(rows), found.ratio or "Estimate"
    return Forest(
        heading=heading,
        measure=f"{measure} ({found.level} CI)",
        scale=f"{measure}, on a log scale" if found.ratio else measure,
        width=width,
        bottom=bottom,
        height=bottom + _BOTTOM,
        axis=axis,
        ticks=axis.ratio_ticks(most) if found.ratio else axis.ticks(most),
        null=axis.place(0.0),
        lines=lines,
        notes=notes,
        columns=[(round(label_room + _COLUMN * k - 6, 1), head) for k, head in enumerate(heads, 1)],
    )


def _text(found: Findings, row: Json) -> str:
    return digits.typeset("{} ({})".format(*found.effect(row))) if _has_interval(row) else "none"


def _span(rows: Sequence[Json]) -> tuple[float, float]:
    """No effect and the estimates. A very wide interval is cut, or it would flatten the rest."""
    usual = statistics.median_high(row["ci_high"] - row["ci_low"] for row in rows)
    rows = [row for row in rows if row["ci_high"] - row["ci_low"] <= _OTHER_UNITS * abs(usual)]
    estimates = [0.0, *(row["estimate"] for row in rows)]
    reach = max(0.5 * (max(estimates) - min(estimates)), 1.5 * usual)
    low = max(min(0.0, *(row["ci_low"] for row in rows)), min(estimates) - reach)
    high = min(max(0.0, *(row["ci_high"] for row in rows)), max(estimates) + reach)
    return low, high
