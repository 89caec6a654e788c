"""The proxies' part in agreeing on a design."""

from collections.abc import Sequence
from dataclasses import replace

from dissd.data.design.formula import Formula
from dissd.data.survey.selection import Selection
from dissd.data.tables.codebook import Entry
from dissd.data.tables.names import fold
from dissd.support.errors import InputError


def proxy_entries(selection: Selection, proxies: Sequence[str]) -> dict[str, Entry]:
    """Their types. Every site needs the column, but may leave it empty."""
    gapped = replace(selection, imputes=True)
    return {name: selection.entry(name) or gapped.guess(name, "plain", False) for name in proxies}


def check_roles(formula: Formula, proxies: Sequence[str], labelled_by: str | None) -> None:
    factors = [*(factor for term in formula.terms for factor in term), *formula.offsets]
    terms = {fold(name) for factor in factors for name in factor.columns}
    outcome = set(map(fold, formula.outcome_columns))
    for name in (name for name in (*proxies, labelled_by) if name and fold(name) in outcome):
        raise InputError(
            f"column '{name}' is the outcome, which unlabelled rows lack; name another"
        )
    for name in (name for name in proxies if fold(name) in terms):
        raise InputError(
            f"column '{name}' is a proxy, and so cannot be a term; leave it out of the formula"
        )
