"""`dissd demo`."""

from typing import Annotated

import typer

from dissd.cli.options.model import Runtime
from dissd.cli.options.output import AsJson, Out
from dissd.results.folder import check_folder
from dissd.results.terminal import deliver
from dissd.support.console import err, show_round


def command(
    name: Annotated[
        str, typer.Argument(help="paper or proxies (simulated), or diabetes (real).")
    ] = "paper",
    runtime: Runtime = "local",
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Run a study that needs no files."""
    from dissd.api import fit
    from dissd.data.demos import load_demo

    check_folder(out)
    demo = load_demo(name)
    err.print(demo.title)
    result = fit(
        demo.sites, unlabelled=demo.unlabelled, runtime=runtime, progress=show_round, **demo.options
    )
    deliver(result, out, as_json, demo.truth)
