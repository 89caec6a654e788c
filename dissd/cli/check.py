"""`dissd check`."""

import json
from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dissd.cli.reading import Files, SiteColumn, with_reading_options
from dissd.support.errors import InputError

if TYPE_CHECKING:
    from dissd.data.survey.check import StudyCheck, TableCheck

_FORMAT = 1
_MOST = 40
"""The lines of one kind that the terminal shows. The JSON has them all."""


@with_reading_options
def command(
    files: Files,
    reading: dict[str, Any],
    site_column: SiteColumn = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Check the sites' files for gaps, bad cells and mismatched units before a fit."""
    from dataclasses import replace

    from dissd.data.read.options import Reading
    from dissd.data.survey.check import check_sites
    from dissd.data.tables.names import fold
    from dissd.launch.sites import site_tables
    from dissd.support.wording import counted

    choices = Reading(**reading)
    tables, book = site_tables(files, site_column, choices), choices.codebook
    if book is not None and site_column is not None:
        kept = {name: e for name, e in book.columns.items() if fold(name) != fold(site_column)}
        book = replace(book, columns=kept)
    study = check_sites(tables, book)
    if as_json:
        print(json.dumps({"format": _FORMAT, **asdict(study)}))
    else:
        _show(study)
    if study.problem_count:
        found = counted(study.problem_count, "problem")
        raise InputError(f"found {found} that would stop a fit of the columns concerned")


def _show(study: "StudyCheck") -> None:
    from rich.table import Table

    from dissd.support.console import out, plain

    table = Table(box=None, pad_edge=False)
    for heading in ("site", "rows", "out of range", "unmatched", "missing"):
        table.add_column(
            heading, justify="left" if heading in ("site", "missing") else "right", overflow="fold"
        )
    for name, site in list(study.sites.items())[:_MOST]:
        outside = sum(column.out_of_range for column in site.columns.values())
        unmatched = sum(column.unmatched for column in site.columns.values())
        counts = (f"{count:,}" for count in (site.rows, outside, unmatched))
        table.add_row(plain(name), *counts, plain(_gaps(site)))
    out.print(table)
    if len(study.sites) > _MOST:
        out.print(f"and {len(study.sites) - _MOST:,} more sites; --json lists them all")
    problems = _by_site({name: site.problems for name, site in study.sites.items()})
    remarks = _by_site({name: site.remarks for name, site in study.sites.items()})
    _section("Problems", [*study.problems, *problems])
    _section("Worth a look", [*study.remarks, *remarks])
    if not study.problem_count:
        out.print("\nNothing here would stop a fit.")


def _gaps(site: "TableCheck") -> str:
    gaps = Counter(
        {name: column.missing for name, column in site.columns.items() if column.missing}
    )
    shown = [f"{name} {count:,}" for name, count in gaps.most_common(5)]
    more = [f"and {len(gaps) - 5:,} more"] if len(gaps) > 5 else []
    return ", ".join([*shown, *more]) or "none"


def _by_site(findings: dict[str, list[str]]) -> list[str]:
    """Each finding once, after the sites that share it."""
    from dissd.support.wording import listed

    sites: dict[str, list[str]] = {}
    for site, lines in findings.items():
        for line in lines:
            sites.setdefault(line, []).append(site)
    return [
        f"{'all sites' if 1 < len(names) == len(findings) else listed('site', names)}: {line}"
        for line, names in sites.items()
    ]


def _section(title: str, lines: list[str]) -> None:
    from dissd.support.console import out, plain

    if lines:
        out.print(f"\n{title}", style="bold")
    for line in lines[:_MOST]:
        out.print(f"- {plain(line)}", soft_wrap=True)
    if len(lines) > _MOST:
        out.print(f"- and {len(lines) - _MOST:,} more; --json lists them all")
