"""`dissd check`."""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dissd.cli.options.reading import SiteColumn, with_reading_options
from dissd.cli.options.sites import TablesOrStudy
from dissd.support.errors import InputError
from dissd.support.wording import counted

if TYPE_CHECKING:
    from dissd.data.survey.check import StudyCheck, TableCheck

_FORMAT = 1
_MOST = 40
"""The lines of one kind that the terminal shows. The JSON has them all."""


@with_reading_options
def command(
    files: TablesOrStudy,
    reading: dict[str, Any],
    site_column: SiteColumn = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    draft: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="From a study file: write the sites' names as a codebook."
        ),
    ] = None,
) -> None:
    """Check the sites' files for gaps, bad cells and mismatched units before a fit."""
    if not any(path.suffix.lower() == ".toml" for path in files):
        if draft:
            raise InputError("--draft goes with a study file; for tables, use `dissd codebook`")
        problems = _check_files(files, reading, site_column, as_json)
    elif len(files) > 1 or reading or site_column:
        raise InputError("give a study file alone; each site's own file says how its table is read")
    else:
        problems = _check_hospitals(files[0], draft, as_json)
    if problems:
        found = counted(problems, "problem")
        raise InputError(f"found {found} that would stop a fit of the columns concerned")


def _check_hospitals(path: Path, draft: Path | None, as_json: bool) -> int:
    from dissd.data.survey.draft import PREAMBLE
    from dissd.data.tables.codebook import FORMAT, Codebook
    from dissd.server.serve import check
    from dissd.server.study_file import load_study_file
    from dissd.support.files import refuse_to_replace, write_atomically

    file = load_study_file(path)
    if draft:
        refuse_to_replace(draft)
        if file.codebook and not file.codebook.partial:
            raise InputError("--draft is for a study without a codebook, or with a partial one")
    record = check(file)
    if as_json:
        print(json.dumps(record))
    else:
        _show_totals(record)
    if draft:
        if not record["offered"]:
            raise InputError('no site let its names leave; add "names" to a site\'s policy.allow')
        book = Codebook.from_json({"format": FORMAT, "columns": record["offered"]})
        write_atomically({draft: PREAMBLE + book.to_toml()})
    return len(record["problems"])


def _show_totals(record: dict[str, Any]) -> None:
    from dissd.support.console import out

    def cell(count: int | None) -> str:
        return "withheld" if count is None else f"{count:,}"

    sites = [[s["name"], cell(s["rows"]), cell(s["complete"])] for s in record["sites"]]
    total = ["all sites", cell(record["rows"]), cell(record["complete"])]
    _table(("site", "rows", "complete"), sites, total)
    out.print()
    keys = ("missing", "out_of_range", "unmatched")
    columns = [[name, *(cell(c[key]) for key in keys)] for name, c in record["columns"].items()]
    _table(("column", "empty", "out of range", "unmatched"), columns)
    offered = [
        f"{name}: {', '.join(entry.get('levels', ())) or entry['type']}"
        for name, entry in record.get("offered", {}).items()
    ]
    _section("The sites offer", offered)
    _conclude(record["problems"], record["remarks"])


def _check_files(
    files: list[Path], reading: dict[str, Any], site_column: str | None, as_json: bool
) -> int:
    from dataclasses import replace

    from dissd.data.read.options import Reading
    from dissd.data.survey.check import check_sites
    from dissd.data.tables.names import fold
    from dissd.launch.sites import site_tables

    choices = Reading(**reading)
    tables, book = site_tables(files, site_column, choices), choices.codebook
    if book is not None and site_column is not None:
        kept = {name: e for name, e in book.columns.items() if fold(name) != fold(site_column)}
        book = replace(book, columns=kept)
    study = check_sites(tables, book)
    if as_json:
        print(json.dumps({"format": _FORMAT, **asdict(study), "complete": study.complete}))
    else:
        _show(study)
    return study.problem_count


def _show(study: "StudyCheck") -> None:
    rows, totals = [], [0] * 4
    for name, site in study.sites.items():
        outside = sum(column.out_of_range for column in site.columns.values())
        unmatched = sum(column.unmatched for column in site.columns.values())
        counts = (site.rows, site.complete, outside, unmatched)
        totals = [total + count for total, count in zip(totals, counts, strict=True)]
        rows.append([name, *(f"{count:,}" for count in counts), _gaps(site)])
    headings = ("site", "rows", "complete", "out of range", "unmatched", "missing")
    _table(headings, rows, ["all sites", *(f"{total:,}" for total in totals)])
    problems = _by_site({name: site.problems for name, site in study.sites.items()})
    remarks = _by_site({name: site.remarks for name, site in study.sites.items()})
    _conclude([*study.problems, *problems], [*study.remarks, *remarks])


def _table(headings: tuple[str, ...], rows: list[list[str]], *last: list[str]) -> None:
    from rich.table import Table

    from dissd.support.console import out, plain

    table = Table(box=None, pad_edge=False)
    for heading in headings:
        is_text = heading in (headings[0], "missing")
        table.add_column(heading, justify="left" if is_text else "right", overflow="fold")
    for row in (*rows[:_MOST], *last):
        table.add_row(*map(plain, row))
    out.print(table)
    if len(rows) > _MOST:
        out.print(f"and {len(rows) - _MOST:,} more {headings[0]}s; --json lists them all")


def _conclude(problems: list[str], remarks: list[str]) -> None:
    from dissd.support.console import out

    _section("Problems", problems)
    _section("Worth a look", remarks)
    if not problems:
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
