"""`dissd fit`."""

from typing import Any

from dissd.cli.options.model import Runtime, with_fit_options
from dissd.cli.options.output import AsJson, Out
from dissd.cli.options.reading import Files, SiteColumn, Unlabelled, with_reading_options
from dissd.results.folder import check_folder
from dissd.results.terminal import deliver
from dissd.support.console import show_round


@with_fit_options
@with_reading_options
def command(
    files: Files,
    model: dict[str, Any],
    reading: dict[str, Any],
    site_column: SiteColumn = None,
    unlabelled: Unlabelled = None,
    runtime: Runtime = "local",
    out: Out = None,
    as_json: AsJson = False,
) -> None:
    """Fit one regression to several sites' files, from their sums."""
    from dissd.api import fit

    check_folder(out)
    result = fit(
        files,
        site_column=site_column,
        unlabelled=unlabelled,
        runtime=runtime,
        progress=show_round,
        **reading,
        **model,
    )
    deliver(result, out, as_json)
