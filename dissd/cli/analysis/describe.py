"""`dissd describe`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.groups import option_group
from dissd.cli.options.model import Runtime, with_run_options
from dissd.cli.options.output import AsJson
from dissd.cli.options.reading import SiteColumn, with_reading_options
from dissd.cli.options.sites import TablesOrStudy, study_among


def _option(kind: Any, name: str, text: str, metavar: str | None = None) -> Any:
    option = typer.Option(name, metavar=metavar, help=text, rich_help_panel="Table 1")
    return Annotated[kind | None, option]


_OPTIONS = {
    "by": _option(str, "--by", "One group for each value of this column.", "COLUMN"),
    "columns": _option(
        list[str], "--column", "Describe this column, and not all. Repeatable.", "COLUMN"
    ),
    "complete": _option(bool, "--complete", "Use only rows without gaps in these columns."),
    "least_cell": _option(int, "--least-cell", "Withhold counts below this (3).", "ROWS"),
}
_DESCRIBE = _option(bool, "--describe", "Add a Table 1 to the study. So does each option below.")
with_table_options = option_group("table", {"describe": _DESCRIBE} | _OPTIONS)
"""For the commands that write a study's file."""
_Weights = _option(str, "--weights", "Weight the means, shares and differences.", "COLUMN")
_Exclude = _option(list[str], "--exclude", "Leave a column out. Repeatable.", "COLUMN")


@option_group("table", _OPTIONS | {"exclude": _Exclude, "weights": _Weights})
@with_run_options
@with_reading_options
def command(
    files: TablesOrStudy,
    table: dict[str, Any],
    reading: dict[str, Any],
    running: dict[str, Any],
    site_column: SiteColumn = None,
    runtime: Runtime = "local",
    out: Annotated[
        Path | None,
        typer.Option(
            help="Write table1.json, table1.csv and table1.html here.",
            metavar="DIR",
            rich_help_panel="Output",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Make a paper's Table 1 from sums: counts, means, quartiles, gaps and differences."""
    if (study := study_among(files, runtime, reading, running, site_column)) is not None:
        from dissd.server.serve import describe as describe_hospitals

        describe_hospitals(study, table, out, as_json)
        return
    from dissd.api import describe
    from dissd.results.folder import check_folder
    from dissd.results.table_one.table_one import deliver
    from dissd.support.console import show_round

    check_folder(out)
    options = table | reading | running
    found = describe(
        files, site_column=site_column, runtime=runtime, progress=show_round, **options
    )
    deliver(found.to_dict(), out, as_json)
