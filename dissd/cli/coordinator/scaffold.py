"""`dissd scaffold`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.analysis.describe import with_table_options
from dissd.cli.options.model import with_model_options
from dissd.cli.options.reading import Files, SiteColumn, Unlabelled, with_reading_options
from dissd.support.console import err, out, plain
from dissd.support.errors import InputError
from dissd.support.platform import shell_word


@with_model_options
@with_table_options
@with_reading_options
def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    files: Files,
    model: dict[str, Any],
    table: dict[str, Any],
    reading: dict[str, Any],
    port: Annotated[int, typer.Option(min=1, max=65535, help="The loopback port (8470).")] = 8470,
    site_column: SiteColumn = None,
    unlabelled: Unlabelled = None,
) -> None:
    """Lay out a rehearsal on this machine: a study's files, each site's, keys and certificates."""
    from dissd.data.read.options import Reading
    from dissd.launch.scaffold import Sources, lay_out
    from dissd.protocol.options import Options
    from dissd.strategy.table_one.choices import wanted_table

    sources = Sources(files, site_column, unlabelled, Reading(**reading), reading.get("codebook"))
    layout = lay_out(folder, sources, Options.from_mapping(model), port, wanted_table(table))
    for note in layout.notes:
        err.print(f"note: {plain(note)}", soft_wrap=True)
    lines = [
        "# Run each line in a terminal of its own, in any order.",
        f"dissd serve {shell_word(layout.study)} --out {shell_word(folder / 'result')}",
        *(f"dissd join {shell_word(site)}" for site in layout.sites),
    ]
    out.print("\n".join(map(plain, lines)), soft_wrap=True)
    for refusal in layout.refusals:
        err.print(f"refused: {plain(refusal)}", soft_wrap=True)
    if layout.refusals:
        raise InputError("the files are written, but the study would be refused as they stand")
