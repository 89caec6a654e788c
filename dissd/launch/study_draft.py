"""The analyses of a study whose files are about to be written, and adding a Table 1 to them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from dissd.client.site import Site
from dissd.data.design.formula import ParsedFormula
from dissd.data.design.table_one import Cohort
from dissd.data.tables.codebook import Codebook
from dissd.data.tables.column import LEFT_OUT
from dissd.data.tables.names import Lookup, fold
from dissd.launch.agreement import foresee
from dissd.launch.table_one import without_column
from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.table_one import Census
from dissd.results.table_one.record import KIND
from dissd.strategy.table_one.agreement import agree_on_cohort
from dissd.strategy.table_one.choices import Choices
from dissd.strategy.table_one.groups import settle_groups
from dissd.support.errors import InputError
from dissd.support.types import Json
from dissd.support.wording import listed

_NAME = "table1"


@dataclass(frozen=True)
class Draft:
    analyses: Json = field(default_factory=dict)
    """The study file's `model` or `analyses`."""
    codebook: Codebook = field(default_factory=lambda: Codebook({}))
    permissions: dict[str, str] = field(default_factory=dict)
    """What the sites must allow, each with its purpose."""
    notes: Sequence[str] = ()
    openings: Sequence[Procedure[object]] = ()
    """The first requests of each analysis, in which the limits on the whole study apply."""


def add_table(study: Json, choices: Choices) -> None:
    """Put a Table 1 among the values of a study's file, in place of any earlier one."""
    named = dict(study.get("analyses", {}))
    if not named and (model := study.pop("model", None)):
        named["main"] = model
    study["analyses"] = {_NAME: {}} | named | {_NAME: {"kind": KIND, **choices.to_json()}}


def with_table(
    draft: Draft,
    sites: Sequence[Site],
    site_column: str | None,
    choices: Choices,
    given: Codebook | None,
    options: Options,
) -> Draft:
    """Beside a model, the table describes that model's columns unless others are named."""
    if site_column and fold(choices.by or "") == fold(site_column):
        raise InputError(
            "across hospitals, a table by site would undo the secure sums; run `dissd describe` "
            "at each site, or on the files"
        )
    used = tuple(k for k, entry in draft.codebook.columns.items() if entry.type not in LEFT_OUT)
    choices = replace(choices, columns=choices.columns or used)
    cohort, notes = foresee(sites, agree_on_cohort(choices, without_column(given, site_column)))
    cohort = foresee(sites, settle_groups(cohort, governed=False)).cohort
    holders = foresee(sites, Census(cohort=cohort.text).ask("")).holders
    is_exposed = options.secure_sums and holders.min() < LEAST_SITES
    add_table(analyses := dict(draft.analyses), choices)
    return Draft(
        analyses,
        _joined(draft.codebook, cohort, options),
        draft.permissions | ({"estimates": "groups that few sites have"} if is_exposed else {}),
        [*draft.notes, *notes],
        [*draft.openings, settle_groups(replace(cohort, omitted=()), governed=True)],
    )


def _joined(model: Codebook, cohort: Cohort, options: Options) -> Codebook:
    """A codebook for both, under which the model stays as it is."""
    entries, names = dict(model.columns), list(model.columns)
    for name, entry in cohort.entries.items():
        name = next((names[k] for k in Lookup(names).matches(name)), name)
        known = entries.get(name)
        if known is None or known.type in LEFT_OUT or (entry.levels and not known.levels):
            entries[name] = entry
    is_open = options.formula is None or ParsedFormula(options.formula).has_dot
    if names and is_open and (more := [name for name in entries if name not in names]):
        raise InputError(
            f"the table's {listed('column', more)} would join the model's candidates; "
            "exclude that from the model, or give a formula that names every term"
        )
    return replace(model, columns=entries)
