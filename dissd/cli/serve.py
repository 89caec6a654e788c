"""`dissd serve`."""

from pathlib import Path
from typing import Annotated

import typer

from dissd.cli.output import AsJson, Out
from dissd.results.folder import check_folder
from dissd.results.terminal import deliver
from dissd.support.console import show_round


def command(
    study_file: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study's file.")],
    fresh: Annotated[
        bool, typer.Option("--fresh", help="Discard the saved rounds of an unfinished run.")
    ] = False,
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Coordinate a study. After a fault or a kill, the same command resumes it."""
    from dissd.server.serve import serve
    from dissd.server.study_file import load_study_file

    file = load_study_file(study_file)
    check_folder(out)
    with file.open("serve", fresh=fresh) as study:
        deliver(serve(file.settings, study, show_round), out, as_json)
