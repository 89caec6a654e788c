"""The kinds of analysis that a study file may hold, and that the runtimes can run."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from dissd.protocol.messages import Procedure
from dissd.results.compare.comparison import deliver as deliver_comparison
from dissd.results.result import Result
from dissd.results.table_one.table_one import deliver as deliver_table
from dissd.results.terminal import deliver
from dissd.results.validation import deliver as deliver_validation
from dissd.strategy.analyses import compare, table_one, validation
from dissd.strategy.analyses.fit import fit_model
from dissd.strategy.analyses.preview import Preview
from dissd.strategy.compare import choices as comparing
from dissd.strategy.study import Study
from dissd.strategy.table_one.choices import KEYS, read_choices
from dissd.strategy.validation import stored_model
from dissd.support.settings_file import Section
from dissd.support.types import Json


@dataclass(frozen=True)
class Task:
    """An analysis that is not a fit takes its own keys in place of the options of `[model]`."""

    keys: tuple[str, ...]
    read: Callable[[Section], Json]
    """From those keys in a study file to `Study.inputs`."""
    preview: Callable[[Study], Procedure[Preview]]
    """It may ask the sites for names, but for no sum."""
    for_sites: Callable[[Json], Json] | None = None
    """From the inputs to the keys of an invitation, if the study file's name a file."""


@dataclass(frozen=True)
class Kind:
    """A kind gets runtimes, checkpoints, dry runs, approvals and the comparison of rows."""

    procedure: Callable[[Study], Procedure[Json]]
    deliver: Callable[[Json, Path | None, bool], None]
    """Shows a record, as JSON if asked, and writes it to a folder if there is one."""
    task: Task | None = None


def _deliver_fit(record: Json, folder: Path | None, as_json: bool) -> None:
    deliver(Result(record), folder, as_json)


KINDS = {
    "fit": Kind(fit_model, _deliver_fit),
    "describe": Kind(
        table_one.table_one, deliver_table, Task(KEYS, read_choices, table_one.preview)
    ),
    "validate": Kind(
        validation.validate_model,
        deliver_validation,
        Task(
            stored_model.KEYS, stored_model.read_model, validation.preview, stored_model.for_sites
        ),
    ),
    "compare": Kind(
        compare.compare,
        deliver_comparison,
        Task(comparing.FILE_KEYS, comparing.read_choices, compare.preview),
    ),
}


def analyse(study: Study) -> Procedure[Json]:
    return KINDS[study.kind].procedure(study)
