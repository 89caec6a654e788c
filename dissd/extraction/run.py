"""One run of a recipe on a source."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dissd.extraction.recipe import load_recipe
from dissd.support.errors import InputError

if TYPE_CHECKING:
    from dissd.extraction.patient_table import PatientTable

Progress = Callable[[float, str], None]
"""Told the share of the work that is done, and what begins now."""


def run_recipe(
    path: Path, source: Any, out: Path | None = None, progress: Progress = lambda *_: None
) -> "PatientTable":
    recipe = load_recipe(path)
    if out is not None and out.suffix.casefold() != ".parquet":
        raise InputError(f"'{out}' must end in .parquet, the format that can mark the codes")
    if not all(map(find_spec, ("ibis", "duckdb"))):
        raise InputError("extracting needs Ibis; install dissd with its extra 'extract'")
    from dissd.extraction.assemble import assemble
    from dissd.extraction.source import open_source, reading

    share = 1.0 if out is None else 0.6
    with open_source(source) as opened, reading("the source"):
        table = assemble(opened, recipe, lambda done, step: progress(share * done, step))
    if out is not None:
        table.write(out, lambda done: progress(share + (1 - share) * done, "writing the table"))
    return table
