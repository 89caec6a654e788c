"""`dissd keygen`."""

from pathlib import Path
from typing import Annotated

import typer

from dissd.support.console import err, plain


def command(
    path: Annotated[
        Path, typer.Argument(metavar="NAME.key", help="Name it after the site, as in leeds.key.")
    ],
) -> None:
    """Make a signing key for a site or a coordinator, and print its public half."""
    from dissd.transport.identity.keys import create_key, public_path

    print(create_key(path))
    said = f"Wrote {path}, which must never leave this machine, and {public_path(path)}."
    err.print(plain(said), soft_wrap=True)
