"""Handing a result to the user: on the terminal, as JSON, and as files."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from dissd.support.console import err, out, plain
from dissd.support.errors import NoAnswerError

if TYPE_CHECKING:
    from dissd.results.result import Result


def deliver(
    result: "Result", folder: Path | None, as_json: bool, truth: dict[str, float] | None = None
) -> None:
    """Show and store a result. One without a valid answer ends in a `NoAnswerError`."""
    try:
        _show(result, as_json, truth)
    finally:
        # Neither step may cost the other: a closed pipe still leaves the files, and a full disk
        # still leaves the table.
        written = [] if folder is None else result.write(folder)
    if written:
        err.print(f"Wrote {', '.join(map(plain, written))}", soft_wrap=True)
    if not result.valid:
        from dissd.results.result import why_invalid

        raise NoAnswerError(why_invalid(result))


def _show(result: "Result", as_json: bool, truth: dict[str, float] | None) -> None:
    from dissd.results.report.findings import Findings
    from dissd.results.report.text import WIDTH, summary

    if as_json:
        sys.stdout.write(result.to_json() + "\n")
        return
    if result.valid:
        width = out.width if out.is_terminal else WIDTH
        text = summary(Findings(result.to_dict(), truth), with_warnings=False, width=width)
        err.print()
        out.print(text, soft_wrap=True)
    # A failure's last warning is its error message.
    for warning in result.warnings if result.valid else result.warnings[:-1]:
        err.print(f"warning: {plain(warning)}", soft_wrap=True)
