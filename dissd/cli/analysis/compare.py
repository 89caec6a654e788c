"""`dissd compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.groups import option_group
from dissd.cli.options.model import Runtime, with_run_options
from dissd.cli.options.output import AsJson
from dissd.cli.options.reading import SiteColumn, with_reading_options
from dissd.cli.options.sites import TablesOrStudy, study_among
from dissd.support.errors import InputError

_PANELS: dict[str, dict[str, tuple[Any, str | None, str]]] = {
    "Question": {
        "treatment": (str, "COLUMN", "The column of the two treatments."),
        "treated": (str, "LABEL", "The arm that counts as treated."),
        "estimand": (str, "NAME", "overlap (default), ate (everyone) or att (the treated)."),
        "outcome": (str, "COLUMN", "The outcome. All other columns are confounders."),
        "formula": (str, "FORMULA", "The outcome and the confounders: 'died ~ age + sex'."),
        "exclude": (list[str], "COLUMN", "A column that is no confounder. Repeatable."),
        "loss": (str, "LOSS", "linear (default), logistic, poisson or cox."),
        "event": (str, "LABEL", "The value of a binary outcome that counts as 1."),
        "time": (str, "COLUMN", "With --loss cox, the time to the --outcome or to censoring."),
        "ties": (str, "RULE", "efron (default) or breslow."),
        "time_grid": (str, "TIMES", "The curves' times, such as 30,180,365."),
    },
    "Models": {
        "site_intercepts": (bool, None, "Give the sites no intercepts of their own."),
        "select": (str, "MODE", "all terms, elastic-net, or auto (default), by the rows."),
        "l1_ratio": (float, "SHARE", "The elastic nets' share of lasso (0.5)."),
        "impute": (int, "M", "Use rows with gaps in the confounders, by M imputations."),
        "seed": (int, None, "The seed of the imputations (0)."),
        "cluster": (str, "COLUMN", "Rows with one value are one patient."),
        "confidence": (float, None, "The level of the intervals (0.95)."),
        "least_cell": (int, "ROWS", "Publish no count below this, as sites do. Default: all."),
    },
    "Diagnostics": {
        "negative_control": (
            list[str],
            "COLUMN",
            "An outcome that the treatment cannot affect, or a pattern such as 'nc_*'. Repeatable.",
        ),
        "most_imbalance": (float, "SMD", "The largest standardised difference allowed (0.1)."),
        "least_equipoise": (float, "SHARE", "The least share of patients in equipoise (0.2)."),
        "most_detectable_ratio": (float, "RATIO", "The limit on the detectable ratio (10)."),
        "most_systematic_error": (float, "ERROR", "The limit on the controls' mean bias (0.25)."),
        "unblind": (bool, None, "Give the effects although a diagnostic fails."),
    },
}
_SWITCHES = {"site_intercepts": [" /--no-site-intercepts"], "unblind": ["--unblind"]}


def _option(name: str, panel: str, kind: Any, metavar: str | None, text: str) -> Any:
    details: Any = {"metavar": metavar, "rich_help_panel": panel, "show_default": False}
    return Annotated[kind | None, typer.Option(*_SWITCHES.get(name, ()), help=text, **details)]


@option_group(
    "choices",
    {name: _option(name, panel, *own) for panel in _PANELS for name, own in _PANELS[panel].items()},
)
@with_run_options
@with_reading_options
def command(
    files: TablesOrStudy,
    choices: dict[str, Any],
    reading: dict[str, Any],
    running: dict[str, Any],
    site_column: SiteColumn = None,
    runtime: Runtime = "local",
    out: Annotated[
        Path | None,
        typer.Option(
            help="Write comparison.json, effects.csv, balance.csv and comparison.html here.",
            metavar="DIR",
            rich_help_panel="Output",
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare two treatments by propensity weights, with diagnostics before any effect."""
    if (study := study_among(files, runtime, choices, reading, running, site_column)) is not None:
        from dissd.server.serve import serve

        if not any(analysis.kind == "compare" for analysis in study.analyses):
            raise InputError(f'{files[0]} has no analysis with kind = "compare"; add one')
        serve(study, out, as_json, fresh=False, kind="compare")
        return
    from dissd.api import compare
    from dissd.results.compare.comparison import deliver
    from dissd.results.folder import check_folder
    from dissd.support.console import show_round

    check_folder(out)
    options: dict[str, Any] = {"treatment": None} | choices | reading | running
    found = compare(files, site_column=site_column, runtime=runtime, progress=show_round, **options)
    deliver(found.to_dict(), out, as_json)
