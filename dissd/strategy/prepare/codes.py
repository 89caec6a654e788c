"""Agreeing on the codes of extracted tables: those that are common overall, without copies."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from dissd.data.design.design import Design
from dissd.data.design.plan import Plan
from dissd.data.tables import limits
from dissd.data.tables.codes import is_code
from dissd.data.tables.names import tidy
from dissd.numerics.summed_text import only_text
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.codes import LEAST_PATIENTS, CodeCounts, CodeNames, CodeTotals
from dissd.support.errors import FederationError, InputError
from dissd.support.wording import counted

_LEAST_PATIENTS, _LEAST_SHARE = 10, 0.001
"""The patients of the study who must have a code, and who must lack it."""
_ATTEMPTS = 3


class LabelledDesign(Design):
    """With the names of its codes' concepts, which are for the report and never travel."""

    def __init__(self, plan: Plan, labels: Mapping[str, str]) -> None:
        super().__init__(plan)
        self.labels = labels


@dataclass(frozen=True)
class AgreedCodes:
    candidates: Sequence[str] = ()
    """Beside those that the user named."""
    labels: Mapping[str, str] | None = None
    notices: Sequence[str] = ()


def agree_on_codes(
    patterns: tuple[str, ...], named: Sequence[str], removed: Collection[str], *, is_open: bool
) -> Procedure[AgreedCodes]:
    """The `named` codes stay in the model however rare they are. Only an open model gets others."""
    first = CodeCounts(codes=list(named), least=LEAST_PATIENTS)
    totals = yield from first.ask("comparing the recipes")
    _check_recipes(totals)
    if not is_open:
        return AgreedCodes(labels=_labels(named, totals))
    least = max(_LEAST_PATIENTS, math.ceil(_LEAST_SHARE * totals.rows))
    # A code with that many patients overall has at least this many at some site.
    at_one_site = max(math.ceil(least / round(totals.sites)), LEAST_PATIENTS)
    offered = yield from _common_somewhere(patterns, at_one_site, round(totals.nameable))
    taken = {*named, *removed}
    codes = [*named, *(name for name in offered if name not in taken)]
    totals = yield from CodeCounts(codes=codes, least=at_one_site).ask("counting the codes")
    labels, copies = _labels(codes, totals), dict[bytes, list[str]]()
    for k, name in enumerate(codes):
        if k < len(named) or least <= round(totals.patients[k]) <= totals.rows - least:
            copies.setdefault(totals.fingerprints[k].round().tobytes(), []).append(name)

    def preference(name: str) -> tuple[bool, bool, int]:
        return name not in named, name not in labels, int(name.rpartition("_")[2])

    kept = {min(group, key=preference): len(group) - 1 for group in copies.values()}
    for name, others in kept.items():
        if others and name in labels:
            labels[name] += f" (with {others:,} {'copy' if others == 1 else 'copies'})"
    candidates = sorted(name for name in kept if name not in named)
    notice = (
        f"the model has {counted(len(candidates), 'code')} that at least {least:,} patients have "
        f"and {least:,} lack; a code that a site never saw is 0 there"
    )
    if merged := sum(kept.values()):
        notice += f", and {counted(merged, 'more code')} merged with exact copies among them"
    return AgreedCodes(candidates, labels, [notice])


def _check_recipes(totals: CodeTotals) -> None:
    sites = round(totals.sites)
    if lacking := sites - round(totals.holders):
        raise InputError(
            f"the table has no codes at {counted(lacking, 'site')}; use the Parquet file from "
            "`dissd extract` there, and list the codes' patterns under any policy.columns"
        )
    if round(totals.recipe) ** 2 != sites * round(totals.recipe_square):
        raise InputError(
            "the sites' tables come from different recipes, or a site lacks a table of events, so "
            "an absent code would not mean 0; run one recipe everywhere, and heed its notes"
        )


def _common_somewhere(patterns: tuple[str, ...], least: int, most: int) -> Procedure[list[str]]:
    for attempt in range(_ATTEMPTS):  # Another size gives the codes other cells.
        cells = int(min(most, limits.COLUMNS) * (1.5 + attempt / 2)) + 400 * (attempt + 1)
        query = CodeNames(patterns=list(patterns), least=least, cells=cells)
        if (names := (yield from query.ask("finding the common codes"))) is not None:
            if len(names) > limits.COLUMNS:
                raise InputError(
                    f"the sites have over {limits.COLUMNS:,} common codes; use fewer windows"
                )
            return [name for name in names if is_code(name, patterns)]
    raise FederationError("the sites' codes cannot be read from their total; use fewer windows")


def _labels(codes: Sequence[str], totals: CodeTotals) -> dict[str, str]:
    """A concept that the sites' vocabularies name differently has no label."""
    texts = zip(codes, map(only_text, totals.labels.round()), strict=True)
    return {name: tidy(text) for name, text in texts if text}
