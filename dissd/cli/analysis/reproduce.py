"""`dissd reproduce`."""

import contextlib
import importlib.util
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dissd.reproduce import plan
from dissd.reproduce.published import REPEATS
from dissd.reproduce.runs import Run
from dissd.support.console import err, out, plain
from dissd.support.errors import InputError
from dissd.support.wording import counted

if TYPE_CHECKING:
    from dissd.reproduce.ames import Ames
    from dissd.reproduce.store import Store

_GROUPS = {"tables": plan.TABLES, "figures": plan.FIGURES}
_EXPERIMENTS = (*plan.TABLES, *plan.FIGURES)
_QUICK_TABLES, _QUICK_FIGURES = 2, 1
_SECONDS_BETWEEN_LINES = 10


def command(
    folder: Annotated[
        Path, typer.Option("--out", metavar="DIR", help="For runs.jsonl, report.md and figures/.")
    ] = Path("reproduction"),
    ames: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The Ames house sales, for that figure.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Two repeats of the tables and one of the figures.")
    ] = False,
    repeats: Annotated[
        int | None, typer.Option(min=0, help="Default: 100. With 0, only write the report.")
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Repeatable: {', '.join((*_GROUPS, *_EXPERIMENTS))}."),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Repeatable: {', '.join(plan.METHODS)}."),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Processes to use. Default: one for each core.")
    ] = None,
) -> None:
    """Rerun the paper's tables and figures. Run it again to go on from where it stopped."""
    if quick and repeats is not None:
        raise InputError("give either --quick or --repeats, not both")
    _check_names("--only", only, (*_GROUPS, *_EXPERIMENTS))
    _check_names("--method", method, plan.METHODS)
    if ames is None and "ames" in (only or ()) and repeats != 0:
        raise InputError("--only ames needs the data; give its path with --ames")
    _require_extra()
    from dissd.reproduce.ames import load_ames
    from dissd.reproduce.page import write_page
    from dissd.reproduce.store import Store

    names = [name for given in only or _GROUPS for name in _GROUPS.get(given, (given,))]
    counts = dict.fromkeys(names, REPEATS if repeats is None else repeats)
    if quick:
        counts = {name: _QUICK_TABLES if name in plan.TABLES else _QUICK_FIGURES for name in names}
    data = None if ames is None else load_ames(ames)
    data_name = None if data is None else data.name
    runs = plan.planned_runs(counts, method or plan.METHODS, data_name)
    if not runs and repeats != 0:
        raise InputError("no experiment under --only uses a method under --method")
    if data is None and counts.get("ames"):
        err.print("The Ames figure is left out; give the data with --ames FILE.")
    path = folder / "runs.jsonl"
    if not runs and not path.exists():
        raise InputError(f"there are no runs to report in '{folder}'")
    store = Store(path)
    try:
        _run_missing(runs, store, data, jobs)
    except KeyboardInterrupt:
        err.print(
            f"Stopped with {counted(len(store.outcomes), 'run')} saved. The same command goes on "
            "from here, and with --repeats 0 it reports what there is.",
            soft_wrap=True,
        )
        raise
    for written in write_page(store, folder, data_name):
        out.print(f"Wrote {plain(written)}", soft_wrap=True)


def _check_names(option: str, given: Sequence[str] | None, known: Sequence[str]) -> None:
    for name in given or ():
        if name not in known:
            raise InputError(f"{option} must be one of {', '.join(known)}, not {name!r}")


def _require_extra() -> None:
    if absent := [name for name in ("matplotlib", "skglm") if not importlib.util.find_spec(name)]:
        raise InputError(
            f"this command needs {' and '.join(absent)}, from the extra `reproduce`; "
            "install dissd from its folder with it, as in pip install '.[reproduce]'"
        )


def _run_missing(
    runs: Sequence[Run], store: "Store", ames: "Ames | None", jobs: int | None
) -> None:
    from dissd.numerics.scio.threads import default_threads
    from dissd.reproduce.workers import outcomes

    missing = [run for run in runs if run not in store.outcomes]
    err.print(f"{counted(len(missing), 'run')} to do; {len(runs) - len(missing):,} done before.")
    began = shown = time.monotonic()
    with contextlib.closing(outcomes(missing, ames, jobs or default_threads())) as finished:
        for count, (run, outcome) in enumerate(finished, 1):
            store.add(run, outcome)
            now = time.monotonic()
            if count in (1, len(missing)) or now - shown > _SECONDS_BETWEEN_LINES:
                shown, minutes = now, (now - began) / count * (len(missing) - count) / 60
                left = f", about {minutes:,.0f} min left" if count > 1 and minutes >= 1 else ""
                err.print(f"run {count:,} of {len(missing):,} (seed {run.seed}){left}", style="dim")
