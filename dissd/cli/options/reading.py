"""The options that say how files are read, shared by every command that reads one."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.groups import option_group

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="One table for each site.")]
SiteColumn = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Split one file into sites by this column.")
]
Unlabelled = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Covariate rows for the coordinator's pool.")
]


def _option(kind: Any, metavar: str, text: str) -> Any:
    option = typer.Option(metavar=metavar, help=text, rich_help_panel="Reading files")
    return Annotated[kind | None, option]


with_reading_options = option_group(
    "reading",
    {
        "codebook": _option(Path, "FILE", "Types, levels, missing codes and ranges, in TOML."),
        "missing": _option(list[str], "CODE", "A code for a gap, such as -99. Repeatable."),
        "not_missing": _option(
            list[str], "MARKER", "A marker, such as NA, that is a level. Repeatable."
        ),
        "separator": _option(str, "MARK", "Between cells: a character, tab or space."),
        "decimal": _option(str, "MARK", "The decimal mark: . or ,"),
        "thousands": _option(str, "MARK", "The thousands mark: . , ' or space."),
        "encoding": _option(str, "NAME", "The text's encoding, such as cp1252."),
        "sheet": _option(str, "NAME", "A sheet or SAS data set, by name or number."),
        "header_row": _option(int, "LINE", "The line with the columns' names, from 1."),
        "summary_rows": _option(str, "CHOICE", "For rows that look like totals: skip or keep."),
    },
)
