"""`dissd roster`."""

from pathlib import Path
from typing import Annotated

import typer

from dissd.support.console import out, plain
from dissd.support.errors import InputError


def command(
    path: Annotated[Path, typer.Argument(metavar="ROSTER.toml", help="The roster's file.")],
    sites: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SITE.pub]...", help="Each site's public key, named after the site."
        ),
    ] = None,
    coordinator: Annotated[
        Path | None, typer.Option(metavar="FILE.pub", help="The coordinator's public key.")
    ] = None,
    honest_sites: Annotated[
        int | None,
        typer.Option(metavar="N", help="For private studies: sites trusted to add noise."),
    ] = None,
) -> None:
    """Write a study's roster from public keys, or, given none, show it and its fingerprint."""
    from dissd.support.files import refuse_to_replace, write_atomically
    from dissd.transport.identity.keys import load_public
    from dissd.transport.identity.roster import Roster, load_roster

    if sites or coordinator or honest_sites is not None:
        if not (sites and coordinator):
            raise InputError("a new roster needs --coordinator and each site's .pub file")
        keys = {file.stem: load_public(file) for file in sites}
        if len(keys) < len(sites):
            raise InputError("two files have the same name; name each after its site")
        refuse_to_replace(path)
        write_atomically({path: Roster(load_public(coordinator), keys, honest_sites).to_toml()})
    roster = load_roster(path)
    out.print(f"{roster.coordinator}  (the coordinator)", soft_wrap=True)
    for name, key in sorted(roster.sites.items()):
        out.print(f"{key}  {plain(name)}", soft_wrap=True)
    if roster.honest_sites:
        out.print(f"Private studies assume that {roster.honest_sites} of the sites are honest.")
    out.print(f"Fingerprint: {roster.fingerprint}")
