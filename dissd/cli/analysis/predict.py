"""`dissd predict`."""

import math
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from dissd.cli.options.reading import with_reading_options
from dissd.support.errors import InputError


@with_reading_options
def command(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT.json", help="A fit's result, or its --out folder.")
    ],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The rows to predict for.")],
    reading: dict[str, Any],
    scale: Annotated[
        str,
        typer.Option(
            "--scale",
            metavar="SCALE",
            help="response (a probability, a count, a relative hazard or the outcome), linear, or "
            "slopes (linear without any intercept).",
        ),
    ] = "response",
    at: Annotated[
        float | None,
        typer.Option(metavar="TIME", help="For a Cox model: 1 less the risk of the event by then."),
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="The site whose intercept all rows take.")
    ] = None,
    site_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Or the column that names each row's site.")
    ] = None,
    own_rows: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="For random intercepts: your site's rows with their outcomes, to find its own.",
        ),
    ] = None,
    id_column: Annotated[
        str | None, typer.Option("--id", metavar="COLUMN", help="Copy this column to the output.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write here, not to standard output.")
    ] = None,
) -> None:
    """Apply a result's sparse model to a file's rows, and write the predictions as CSV."""
    from dissd.data.read.options import Reading
    from dissd.results.prediction import predict
    from dissd.results.report.spreadsheet import predictions_csv
    from dissd.results.result import load
    from dissd.support.console import err, plain
    from dissd.support.files import write_atomically

    record = load(result).to_dict()
    if out is not None and _is_an_input(
        out, file, result, result / "result.json", own_rows or file
    ):
        raise InputError(f"--out {out} would replace an input; choose another name")
    found = predict(record, file, Reading(**reading), scale, site, site_column, at, own_rows)
    values = [None if math.isnan(value) else value for value in found.values.tolist()]
    text = predictions_csv(found.table, id_column, values)
    if out is None:
        sys.stdout.buffer.write(text.encode())
    else:
        write_atomically({out: text})
    for note in [*found.table.notes, *found.notes]:
        err.print(f"note: {plain(note)}", soft_wrap=True)


def _is_an_input(out: Path, *inputs: Path) -> bool:
    return out.exists() and any(path.exists() and out.samefile(path) for path in inputs)
