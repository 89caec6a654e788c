"""`dissd join`."""

from pathlib import Path
from typing import Annotated

import typer

SitePath = Annotated[Path, typer.Argument(metavar="SITE.toml", help="The site's file.")]


def command(
    site_file: SitePath,
    dry_run: Annotated[
        Path | None,
        typer.Option(
            metavar="STUDY.toml",
            help="Without connecting, check the table and list what this study would send.",
        ),
    ] = None,
    stay: Annotated[
        bool, typer.Option("--stay", help="When a study ends, wait for the next one.")
    ] = False,
) -> None:
    """Take part in a study as one hospital."""
    from dissd.client.site_file import load_site_file

    file = load_site_file(site_file)
    if dry_run is None:
        from dissd.client.join import join

        join(file, stay=stay)
        return
    from dissd.launch.dry_run import describe_study
    from dissd.server.study_file import load_study_file
    from dissd.support.console import out, plain

    for line in describe_study(file, load_study_file(dry_run)):
        out.print(plain(line), soft_wrap=True)
