"""`dissd extract`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    recipe: Annotated[
        Path, typer.Argument(metavar="RECIPE.toml", help="The recipe that every site runs.")
    ],
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="A folder of CSV or Parquet files, a DuckDB or SQLite file, or a URL such as "
            "postgresql://user@host/database/schema. Its password goes in PGPASSWORD.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE.parquet", help="The table to write.")],
) -> None:
    """Turn a site's long tables, in OMOP or as plain events, into one row for each patient."""
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from dissd.extraction.run import run_recipe
    from dissd.support import console
    from dissd.support.wording import counted

    columns = TextColumn("{task.description:<24}"), BarColumn(), TimeElapsedColumn()
    is_hidden = not console.err.is_terminal
    with Progress(*columns, console=console.err, transient=True, disable=is_hidden) as bar:
        task = bar.add_task("opening the source", total=1)
        table = run_recipe(
            recipe,
            source,
            out,
            lambda done, step: bar.update(task, completed=done, description=step),
        )
    lines = [f"{'Removed':>11}{'Left':>12}  Patients"]
    for k, (reason, removed, left) in enumerate(table.steps):
        lines.append(f"{f'{removed:,}' if k else '':>11}{left:>12,}  {reason}")
    arms = table.plain["treatment"].value_counts(sort=False)[::-1]
    lines.append(
        f"Wrote {out}: {counted(len(table.plain), 'patient')} "
        f"({', '.join(f'{n:,} {arm}' for arm, n in arms.items())}) and "
        f"{counted(len(table.columns), 'column')} of codes."
    )
    for line in lines:
        console.out.print(console.plain(line), soft_wrap=True)
    for note in table.notices:
        console.err.print(f"note: {console.plain(note)}", soft_wrap=True)
