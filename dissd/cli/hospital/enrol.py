"""`dissd enrol`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.reading import SiteColumn, with_reading_options
from dissd.support.console import err, plain
from dissd.support.errors import InputError


def _names(text: str, metavar: str = "COLUMN") -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeatable.")


@with_reading_options
def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder for this site's files.")],
    table: Annotated[Path, typer.Argument(metavar="FILE", help="The site's table.")],
    reading: dict[str, Any],
    name: Annotated[
        str | None, typer.Option(help="The site's name. Default: the folder's.", metavar="NAME")
    ] = None,
    column: Annotated[list[str] | None, _names("Offer only these as covariates.")] = None,
    outcome: Annotated[list[str] | None, _names("Offer only these as outcomes.")] = None,
    allow: Annotated[list[str] | None, _names("A permission, such as counts.", "NAME")] = None,
    approval: Annotated[
        bool, typer.Option("--approval", help="Answer only the studies that you have approved.")
    ] = False,
    renew_budget: Annotated[
        str | None,
        typer.Option(
            metavar="PERIOD", help="Renew the exchanges each week, month, quarter or year."
        ),
    ] = None,
    site_column: SiteColumn = None,
    private: Annotated[
        float | None,
        typer.Option(
            metavar="EPSILON", help="A privacy budget for all studies. Nothing exact leaves."
        ),
    ] = None,
    patient: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="With --private: use only each patient's first row."),
    ] = None,
    tally: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With --private: note the spending here, out of backups."
        ),
    ] = None,
) -> None:
    """Set up a hospital: its key, its site file, and the one file to send to the coordinator."""
    from dissd.client.governance.privacy_budget import PrivacyBudget
    from dissd.data.read.options import Reading
    from dissd.launch.enrolment import enrol
    from dissd.launch.written_files import new_policy, reading_table, site_text

    if column and not outcome:
        raise InputError("--column needs --outcome too, for the columns that may be outcomes")
    for flag, value in (("--patient", patient), ("--tally", tally)):
        if value is not None and private is None:
            raise InputError(f"{flag} applies only with --private")
    noted = None if tally is None else str(tally.absolute())
    privacy = None if private is None else PrivacyBudget(private, patient=patient, tally=noted)
    offered = {"columns": column, "outcomes": outcome, "allow": allow}
    policy = new_policy(
        approval=approval,
        renew_budget=renew_budget,
        privacy=privacy,
        **{k: tuple(v) for k, v in offered.items() if v},
    )
    choices = reading_table(Reading(**reading), reading.get("codebook"))
    text = site_text(name or folder.resolve().name, table, site_column, policy, **choices)
    sent, notes = enrol(folder, text)
    for note in notes:
        err.print(f"note: {plain(note)}", soft_wrap=True)
    said = (
        f"Wrote {folder / 'site.toml'}, which holds the policy, and a key that must never leave "
        f"this machine. Read {sent}{'' if privacy else ', which names columns and levels,'} and "
        "send it to the coordinator."
    )
    err.print(plain(said), soft_wrap=True)
