"""`dissd accept`."""

from pathlib import Path
from typing import Annotated

import typer

from dissd.cli.hospital.join import SitePath, show_dry_run
from dissd.support.console import err, plain


def command(
    site_file: SitePath,
    invitation: Annotated[
        Path, typer.Argument(metavar="INVITATION.toml", help="The file from the coordinator.")
    ],
) -> None:
    """Take the roster, certificate and study from an invitation, and show the study's dry run."""
    from dissd.client.site_file import load_site_file
    from dissd.launch.invitation import accept

    study = accept(load_site_file(site_file), invitation)
    said = (
        f"The study is in {study}. Compare the roster's fingerprint with the other hospitals by "
        "another channel, such as the telephone."
    )
    err.print(plain(said), soft_wrap=True)
    show_dry_run(load_site_file(site_file), study)
