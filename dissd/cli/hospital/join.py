"""`dissd join`."""

import signal
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dissd.support.progress import show_long_work

if TYPE_CHECKING:
    from dissd.client.site_file import SiteFile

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
        bool, typer.Option("--stay", help="Be a service: wait for study after study.")
    ] = False,
) -> None:
    """Take part in a study as one hospital."""
    from dissd.client.site_file import load_site_file

    file = load_site_file(site_file)
    if dry_run is not None:
        show_dry_run(file, dry_run, in_full=True)
        return
    from dissd.client.join import join

    stop = threading.Event()
    if stay:
        show_long_work(with_times=True)
        signal.signal(signal.SIGTERM, lambda *_: stop.set())
    join(file, stay=stay, stop=stop)


def show_dry_run(file: "SiteFile", study: Path, *, in_full: bool = False) -> dict[str, Any]:
    """Returns the approval of what it showed."""
    from dissd.launch.dry_run import DryRun
    from dissd.server.study_file import load_study_file
    from dissd.support.console import out, plain

    dry_run = DryRun(file, load_study_file(study))
    for line in dry_run.lines():
        out.print(plain(line), soft_wrap=True)
    hint = "`dissd join --dry-run` lists all that each reply holds."
    for line in ("", "Each reply in full:", *dry_run.details()) if in_full else (hint,):
        out.print(plain(line), soft_wrap=True)
    return dry_run.approval()
