"""For the commands that take either the sites' tables or a study across hospitals."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dissd.support.errors import InputError

if TYPE_CHECKING:
    from dissd.server.study_file import StudyFile

TablesOrStudy = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="One table for each site, or one STUDY.toml."),
]


def study_among(files: list[Path], runtime: str, *options: object) -> "StudyFile | None":
    """The study, if a study file is given. `options` are those that go only with tables."""
    if not any(path.suffix.lower() == ".toml" for path in files):
        return None
    from dissd.server.study_file import load_study_file

    if len(files) > 1 or any(options) or runtime != "local":
        raise InputError("give a study file alone; it and the sites' files say how it is run")
    return load_study_file(files[0])
