"""`dissd certificates`."""

from pathlib import Path
from typing import Annotated

import typer

from dissd.support.console import err, plain


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write them.")],
    host: Annotated[
        list[str],
        typer.Option(metavar="NAME", help="A name or IP address that sites dial. Repeatable."),
    ],
    days: Annotated[int, typer.Option(min=1, max=3650, help="How long they last (365).")] = 365,
) -> None:
    """Make the coordinator's TLS certificates."""
    from dissd.transport.identity.certificates import (
        AUTHORITY,
        CERTIFICATE,
        KEY,
        create_certificates,
    )

    create_certificates(folder, host, days)
    said = f"Wrote {AUTHORITY}, {CERTIFICATE} and {KEY} in {folder}. Give sites {AUTHORITY} only."
    err.print(plain(said), soft_wrap=True)
