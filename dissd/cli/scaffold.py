"""`dissd scaffold`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.model import with_model_options
from dissd.cli.reading import Files, SiteColumn, Unlabelled, with_reading_options
from dissd.support.console import err, out, plain


@with_model_options
@with_reading_options
def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    files: Files,
    model: dict[str, Any],
    reading: dict[str, Any],
    port: Annotated[int, typer.Option(min=1, max=65535, help="The loopback port (8470).")] = 8470,
    site_column: SiteColumn = None,
    unlabelled: Unlabelled = None,
) -> None:
    """Lay out a rehearsal on this machine: a study's files, each site's, keys and certificates."""
    from dissd.data.read.options import Reading
    from dissd.launch.scaffold import Sources, lay_out
    from dissd.protocol.options import Options

    sources = Sources(files, site_column, unlabelled, Reading(**reading), reading.get("codebook"))
    study, sites, notes = lay_out(folder, sources, Options.from_mapping(model), port)
    for note in notes:
        err.print(f"note: {plain(note)}", soft_wrap=True)
    out.print("# Run each line in a terminal of its own, in any order.")
    out.print(
        plain(f"dissd serve {_quoted(study)} --out {_quoted(folder / 'result')}"), soft_wrap=True
    )
    for site in sites:
        out.print(plain(f"dissd join {_quoted(site)}"), soft_wrap=True)


def _quoted(path: Path) -> str:
    return shlex.quote(f"./{path}" if str(path).startswith("-") else str(path))
