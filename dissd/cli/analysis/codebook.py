"""`dissd codebook`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.reading import Files, SiteColumn, with_reading_options
from dissd.support.errors import InputError


@with_reading_options
def command(
    files: Files,
    reading: dict[str, Any],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
    site_column: SiteColumn = None,
) -> None:
    """Draft a codebook from the sites' files."""
    from dataclasses import replace

    from dissd.data.read.options import Reading
    from dissd.data.survey.draft import PREAMBLE, draft_codebook
    from dissd.data.tables.codebook import Entry
    from dissd.launch.sites import site_tables
    from dissd.support.console import err, plain

    choices = Reading(**reading)
    codebook, notes = draft_codebook(site_tables(files, site_column, choices))
    columns = {
        name: replace(entry, missing=choices.missing) for name, entry in codebook.columns.items()
    }
    if site_column is not None:
        columns[site_column] = Entry(type="identifier")
    text = PREAMBLE + replace(codebook, columns=columns).to_toml()
    if out is None:
        sys.stdout.buffer.write(text.encode())
    else:
        _create(out, text)
    for note in notes:
        err.print(f"note: {plain(note)}", soft_wrap=True)
    if out is not None:
        err.print(f"Wrote {plain(out)}. Check it, then use it with --codebook.", soft_wrap=True)


def _create(path: Path, text: str) -> None:
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(
            f"{path} exists and may hold edits; move it, or choose another name"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
