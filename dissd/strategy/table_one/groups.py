"""The first totals of a Table 1, which settle its groups and its limit on cells."""

from dataclasses import dataclass, replace

import numpy as np

from dissd.data.design.table_one import Cohort
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.table_one import DECIMALS, Census, CensusTotals
from dissd.strategy.table_one.agreement import with_named_groups
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Flags, Ints
from dissd.support.wording import counted, listed


@dataclass(frozen=True)
class Recording:
    """How a column's numbers are written, at all sites."""

    are_codes: bool
    decimals: int | None
    """Negative for whole tens or hundreds, and None if there are too many to tell."""
    has_negatives: bool


@dataclass(frozen=True)
class Groups:
    cohort: Cohort
    sizes: Ints
    least: int
    """The fewest rows in a cell: the user's limit, or the strictest site's."""
    left_out: int | None
    """The rows in no group. None if that would reveal a small count."""
    recordings: dict[str, Recording]
    notices: list[str]


def settle_groups(cohort: Cohort, *, governed: bool) -> Procedure[Groups]:
    """A group that is too small is left out, so nothing more is asked about its rows."""
    totals = yield from _census(cohort, governed)
    if cohort.by is not None and totals.not_codes[list(cohort.entries).index(cohort.by)] > 0.5:
        cohort = yield from with_named_groups(cohort)
        totals = yield from _census(cohort, governed)
    limits = StudyLimits() if totals.limits is None else StudyLimits.strictest(totals.limits)
    least, sizes = (
        max(cohort.least_cell, int(limits.cell), 1),
        totals.sizes.round().astype(np.int64),
    )
    kept = sizes >= least
    if not kept.any():
        who = "no group has" if cohort.by else "the table lacks"
        rows = counted(least, "complete row" if cohort.complete else "row")
        raise InputError(
            f"{who} the {rows} that a cell needs; see what is missing with dissd check"
        )
    if sizes[kept].sum() < limits.rows:
        raise RefusalError(
            f"the whole study has fewer than the {limits.rows:g} rows that the sites' policies "
            "require (policy.least_rows); add sites"
        )
    if totals.guarded is not None:
        _check_holders(cohort, kept & (totals.holders < limits.sites) & (totals.guarded > 0.5))
    left_out = round(totals.rows) - int(sizes[kept].sum())
    omitted = tuple(name for name, stays in zip(cohort.groups, kept, strict=True) if not stays)
    notices = _notices(cohort, totals)
    if has_small := bool(sizes[~kept].any()):
        notices.append(f"groups of '{cohort.by}' with fewer than {least} rows are left out")
    return Groups(
        replace(cohort, omitted=omitted),
        sizes[kept],
        least,
        None if has_small or 0 < left_out < least else left_out,
        {name: _recording(totals, k) for k, name in enumerate(cohort.entries)},
        notices,
    )


def _census(cohort: Cohort, governed: bool) -> Procedure[CensusTotals]:
    return Census(cohort=cohort.text, governed=governed).ask("counting the groups")


def _check_holders(cohort: Cohort, exposed: Flags) -> None:
    if not exposed.any():
        return
    names = [cohort.groups[k] for k in np.flatnonzero(exposed)]
    where = f" in {listed('group', names)} of '{cohort.by}'" if cohort.by else ""
    raise RefusalError(
        f"too few sites have rows{where} for secure sums to hide them (policy.least_sites); "
        'merge groups or add sites, or have those sites add "estimates" to policy.allow'
    )


def _recording(totals: CensusTotals, k: int) -> Recording:
    decimals = next((DECIMALS[at] for at in np.flatnonzero(totals.finer[k] < 0.5)), None)
    return Recording(bool(totals.not_codes[k] < 0.5), decimals, bool(totals.negative[k] > 0.5))


def _notices(cohort: Cohort, totals: CensusTotals) -> list[str]:
    notices = [
        f"column '{name}' is absent at {counted(round(sites), 'site')}, whose rows count as missing"
        for name, sites in zip(cohort.entries, totals.absent, strict=True)
        if sites > 0.5
    ]
    if repeats := round(totals.sites_with_repeats):
        notices.append(
            f"at {counted(repeats, 'site')} an identifier marks several rows; the table and its "
            "limit on cells count rows, and not patients"
        )
    return notices
