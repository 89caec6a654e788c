"""`report.html`, and a result's display in a notebook. Neither has a script or fetches anything."""

import base64
import json
from dataclasses import replace
from functools import cache

import jinja2
from markupsafe import Markup

from dissd.results.report import (
    digits,
    journal,
    methods,
    sections,
    tables,
    traffic,
)
from dissd.results.report.figures import convergence, forest, overview
from dissd.results.report.findings import Findings
from dissd.results.report.tables import Row, Table
from dissd.support.literal import plain
from dissd.support.wording import counted, shorten

_NOTEBOOK_ROWS = 60
_MOST_SITE_ESTIMATES = 10_000


def report_html(found: Findings) -> str:
    context = {
        "found": found,
        "figures": _key_figures(found),
        "curves": convergence.curves(found),
        "accounting": tables.accounting(found),
        "volumes": traffic.volumes(found),
        "contents": traffic.contents(found.record),
        "methods": methods.paragraph(found),
        "citation": methods.CITATION,
        "settings": _settings(found),
    }
    if found.valid:
        panels = forest.of_sites(found)
        context |= {
            "slopes": journal.slopes(found),
            "selective": tables.selective(found, found.labels),
            "before": sections.built(sections.BEFORE_ESTIMATES, found),
            "after": sections.built(sections.AFTER_ESTIMATES, found),
            "other_coefficients": journal.other_coefficients(found),
            "baselines": journal.baselines(found),
            "forest": forest.of_terms(found),
            "overview": overview.of_terms(found),
            "tests": tables.joint_tests(found),
            "contrasts": tables.contrasts(found),
            "heterogeneity": tables.heterogeneity(found, found.labels),
            "panels": panels,
            "panel_notes": forest.shared_notes(panels),
            "site_estimates": _site_estimates(found),
        }
    return _templates().get_template("report.html").render(context)


def notebook_html(found: Findings) -> str:
    shown = []
    if found.valid:
        shown = [
            *sections.tables(sections.BEFORE_ESTIMATES, found),
            journal.slopes(found),
            tables.selective(found, found.labels),
            journal.other_coefficients(found),
            journal.baselines(found),
            *sections.tables(sections.AFTER_ESTIMATES, found),
            tables.joint_tests(found),
            tables.contrasts(found),
            tables.heterogeneity(found, found.labels),
        ]
    short = [_first_rows(table) for table in shown if table.rows]
    return _templates().get_template("notebook.html").render(found=found, tables=short)


def render(template: str, **context: object) -> str:
    return _templates().get_template(template).render(context)


def _first_rows(table: Table) -> Table:
    if (rest := len(table.rows) - _NOTEBOOK_ROWS) <= 0:
        return table
    note = f"Not shown: {counted(rest, 'more line')}; see result.table."
    return replace(table, rows=table.rows[:_NOTEBOOK_ROWS], notes=[note, *table.notes])


def _key_figures(found: Findings) -> list[tuple[str, str]]:
    record, terms = found.record, len(found.slopes)
    whole = record["accounting"]["rows"]
    rows = "rows used" if whole is None else f"of {counted(whole, 'row')} used"
    figures = [
        (f"{record['n']:,}", "rows, by a noisy count" if found.is_private else rows),
        *([_counted(record["events"], "event")] if "events" in record else []),
        _counted(len(record["sites"]), "site"),
    ]
    if found.valid and found.is_sparse:
        figures.append((f"{found.selected:,}", f"of {counted(terms, 'term')} selected"))
    else:
        figures.append(_counted(terms, "term"))
    if found.valid and found.slopes:
        significant = sum(map(found.is_significant, found.slopes))
        figures.append(
            (f"{significant:,}", f"with {'adjusted ' * found.is_adjusted}p < {found.alpha:.3g}")
        )
    rounds, noun = _counted(record["rounds"], "round")
    return [*figures, (rounds, f"{noun}, {record['status'] if found.valid else 'no answer'}")]


def _counted(number: int, noun: str) -> tuple[str, str]:
    count, _, words = counted(number, noun).partition(" ")
    return count, words


def _site_estimates(found: Findings) -> Table:
    if len(found.record.get("by_site", [])) > _MOST_SITE_ESTIMATES:
        return Table([], [], ["Every site's estimates are in result.json, under by_site."])
    return tables.by_site(found, found.labels)


def _settings(found: Findings) -> Table:
    rows = [
        Row(name, [], shorten(json.dumps(value, ensure_ascii=False), 2000))
        for name, value in sorted(found.record["settings"].items())
        if value not in (None, [], {})
    ]
    return Table(["Setting"], rows)


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("dissd.results.report"),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"typeset": digits.typeset, "as_file": _as_file}
    return templates


def _as_text(value: object) -> object:
    return value if isinstance(value, Markup) or not isinstance(value, str) else plain(value)


def _as_file(svg: str) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg.strip().encode()).decode()
