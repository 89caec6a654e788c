"""`dissd approve`."""

from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from dissd.cli.hospital.join import SitePath, show_dry_run
from dissd.support.console import out, plain
from dissd.support.errors import InputError
from dissd.support.wording import listed


def command(
    site_file: SitePath,
    study: Annotated[
        Path | None,
        typer.Option(metavar="STUDY.toml", help="Show this study's dry run, and approve that."),
    ] = None,
    withdraw: Annotated[
        bool, typer.Option("--withdraw", help="Withdraw the approval of every study.")
    ] = False,
) -> None:
    """Accept a changed roster at a site, or approve a study."""
    from dissd.client.site_file import approve, load_site_file, roster_changes

    if study and withdraw:
        raise InputError("give either --study or --withdraw, not both")
    file = load_site_file(site_file)
    roster = file.credentials().roster
    event = {"roster": roster.fingerprint, "action": "approve study"}
    if study:
        approval = show_dry_run(file, study)
        with closing(file.approved_ledger(roster)) as ledger, ledger.transaction():
            ledger.approve_study(approval)
            about = {"study": approval["name"], **{k: approval[k] for k in ("models", "table")}}
            ledger.record(event | {"outcome": "granted", **about})
        scope = "cost" if file.policy.privacy else "table"
        said = f"Approved study '{approval['name']}' as shown, for this {scope} and this roster."
    elif withdraw:
        with closing(file.approved_ledger(roster)) as ledger, ledger.transaction():
            ledger.withdraw_approvals()
            ledger.record(event | {"outcome": "withdrawn"})
        said = "No study is approved now."
    else:
        with closing(file.ledger()) as ledger, ledger.transaction():
            changes = roster_changes(ledger, roster)
            if changes or ledger.roster is None:
                approve(ledger, roster)
        said = f"Approved roster {roster.fingerprint}: {'; '.join(changes) or 'no change'}."
        if roster.honest_sites:
            sites = listed("site", sorted(roster.sites), 30)
            said += f" Of the {sites}, {roster.honest_sites} must be honest."
    out.print(plain(said), soft_wrap=True)
