"""The Table 1 of a new study's file. For a rehearsal it is worked out from the tables in hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dissd.client.site import Site
from dissd.data.design.formula import ParsedFormula
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.column import LEFT_OUT
from dissd.data.tables.names import Lookup
from dissd.launch.agreement import foresee
from dissd.protocol.options import Options
from dissd.protocol.queries.table_one import Census
from dissd.strategy.table_one.agreement import agree_on_cohort
from dissd.strategy.table_one.choices import Choices
from dissd.strategy.table_one.groups import settle_groups
from dissd.support.errors import InputError
from dissd.results.table_one.record import KIND
from dissd.support.types import Json
from dissd.support.wording import listed
from dissd.transport.secure_sums.masks import LEAST_SITES

_NAME = "table1"


@dataclass(frozen=True)
class PlannedTable:
    choices: Choices
    codebook: Codebook
    """The model's, with the table's columns."""
    permissions: dict[str, str]
    notes: list[str]


def add_table(study: Json, choices: Choices) -> None:
    """Put a Table 1 among the values of a study's file, in place of any earlier one."""
    named = dict(study.get("analyses", {}))
    if not named and (model := study.pop("model", None)):
        named["main"] = model
    study["analyses"] = {_NAME: {}} | named | {_NAME: {"kind": KIND, **choices.to_json()}}


def plan_table(
    sites: Sequence[Site],
    choices: Choices,
    given: Codebook | None,
    model: Codebook | None,
    options: Options,
) -> PlannedTable:
    """Beside a `model`, it describes that model's columns unless others are named."""
    known = model.columns if model else {}
    if model and not choices.columns:
        used = (name for name, entry in known.items() if entry.type not in LEFT_OUT)
        choices = replace(choices, columns=tuple(used))
    cohort, notes = foresee(sites, agree_on_cohort(choices, given))
    cohort = foresee(sites, settle_groups(cohort, governed=False)).cohort
    entries = dict(known)
    for name, entry in cohort.entries.items():
        name = next((list(known)[k] for k in Lookup(list(known)).matches(name)), name)
        if (
            name not in known
            or known[name].type in LEFT_OUT
            or (entry.levels and not known[name].levels)
        ):
            entries[name] = entry
    is_open = options.formula is None or ParsedFormula(options.formula).has_dot
    if model and is_open and (more := [name for name in entries if name not in known]):
        raise InputError(
            f"the table's {listed('column', more)} would join the model's candidates; "
            "exclude it from the model, or give a formula that names every term"
        )
    holders = foresee(sites, Census(cohort=cohort.text).ask("")).holders
    is_exposed = holders.min() < LEAST_SITES <= len(sites)
    permissions = {"estimates": "groups that few sites have"} if is_exposed else {}
    return PlannedTable(replace(choices, exclude=()), Codebook(entries), permissions, notes)
