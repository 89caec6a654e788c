"""The options that say where a result goes, shared by every command that has one."""

from pathlib import Path
from typing import Annotated

import typer

Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        help="Write result.json, coefficients.csv and report.html here.",
        metavar="DIR",
        rich_help_panel="Output",
    ),
]
AsJson = Annotated[
    bool,
    typer.Option("--json", help="Print the result as JSON.", rich_help_panel="Output"),
]
