"""`dissd validate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.groups import option_group
from dissd.cli.options.model import Runtime, with_run_options
from dissd.cli.options.output import AsJson
from dissd.cli.options.reading import SiteColumn, with_reading_options
from dissd.cli.options.sites import TablesOrStudy, study_among

_PANEL = "Validation"
_CHOICES = {
    name: Annotated[kind | None, typer.Option(help=text, metavar=metavar, rich_help_panel=_PANEL)]
    for name, kind, metavar, text in [
        ("weights", str, "COLUMN", "These sites' weights, if not the fit's; '' for none."),
        ("cluster", str, "COLUMN", "The same for the column that marks each patient."),
        ("confidence", float, "LEVEL", "The level of the intervals."),
        ("at", float, "TIME", "For a Cox model, judge predicted survival at this time."),
    ]
}
_WRITES = "Write validation.json, validation.csv and validation.html here."


@option_group("choices", _CHOICES)
@with_run_options
@with_reading_options
def command(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="A fit's result.json, or its --out folder.")
    ],
    files: TablesOrStudy,
    choices: dict[str, Any],
    running: dict[str, Any],
    reading: dict[str, Any],
    site_column: SiteColumn = None,
    runtime: Runtime = "local",
    out: Annotated[
        Path | None, typer.Option(help=_WRITES, metavar="DIR", rich_help_panel="Output")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Judge a stored model at other sites, from their sums: AUC, Brier score and calibration."""
    if (study := study_among(files, runtime, reading, running, site_column)) is not None:
        from dissd.server import serve

        serve.validate(study, result, choices, out, as_json)
        return
    from dissd.api import validate
    from dissd.results.folder import check_folder
    from dissd.results.validation import deliver
    from dissd.support.console import show_round

    check_folder(out)
    options = choices | running | reading | {"site_column": site_column}
    found = validate(result, files, runtime=runtime, progress=show_round, **options)
    deliver(found.to_dict(), out, as_json)
