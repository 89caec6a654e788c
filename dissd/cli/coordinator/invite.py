"""`dissd invite`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.analysis.describe import with_table_options
from dissd.cli.options.model import with_model_options
from dissd.support.console import err, out, plain


@with_model_options
@with_table_options
def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The coordinator's folder.")],
    model: dict[str, Any],
    table: dict[str, Any],
    enrolments: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[ENROLMENT]...", help="The file from each site to add."),
    ] = None,
    host: Annotated[
        str | None, typer.Option(metavar="NAME", help="The name or IP address that sites dial.")
    ] = None,
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="Its port (8470).")] = None,
    codebook: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: drafted from the enrolments.")
    ] = None,
    analysis: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Add the model under this name, and keep the others."),
    ] = None,
    complete_in: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN", help="Leave rows without it out of every analysis. Repeatable."
        ),
    ] = None,
    renew: Annotated[
        bool, typer.Option("--renew", help="Make a certificate to follow the present one.")
    ] = False,
    revoke: Annotated[
        bool, typer.Option("--revoke", help="Replace the certificate at once, as after a theft.")
    ] = False,
) -> None:
    """Set up or change a study, and write the one file to send to every site."""
    from dissd.launch.enrolment import load_enrolment
    from dissd.launch.invitation import INVITATION, STUDY, Changes, invite
    from dissd.strategy.table_one.choices import wanted_table

    changes = Changes(
        enrolments=[load_enrolment(path) for path in enrolments or ()],
        host=host,
        port=port,
        codebook=codebook,
        model=model,
        analysis=analysis,
        renew=renew,
        revoke=revoke,
        complete=complete_in or (),
        table=wanted_table(table),
    )
    roster, notes = invite(folder, changes)
    for note in notes:
        err.print(f"note: {plain(note)}", soft_wrap=True)
    said = f"The study is in {folder / STUDY}. Send {folder / INVITATION} to every site."
    err.print(plain(said), soft_wrap=True)
    out.print(f"Fingerprint: {roster.fingerprint}")
