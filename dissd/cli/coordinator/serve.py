"""`dissd serve`."""

from pathlib import Path
from typing import Annotated

import typer

from dissd.cli.options.output import AsJson, Out

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's file.")]


def command(
    study_file: StudyPath,
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Discard the saved rounds of an unfinished run.")
    ] = False,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Coordinate a study. After a fault or a kill, the same command resumes it."""
    from dissd.server.serve import serve
    from dissd.server.study_file import load_study_file

    serve(load_study_file(study_file), out, as_json, fresh=fresh)
