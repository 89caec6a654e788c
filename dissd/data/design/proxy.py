"""Which of a site's rows were labelled, with what chance, and their proxies as columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.plan import Plan
from dissd.data.tables.codebook import Entry
from dissd.data.tables.conform import cell_error, read_levels, read_numbers
from dissd.data.tables.names import fold
from dissd.data.tables.table import Table
from dissd.support.types import Flags, Floats, Ints

_PROXIES_AT_ONCE = 16


@dataclass(frozen=True)
class Labelling:
    """Arrays but `used` run over the used rows."""

    used: Flags
    """The table's complete rows. A site without a label uses none."""
    is_labelled: Flags
    strata: Ints
    shares: Floats
    """The share of the row's stratum that is labelled."""

    @classmethod
    def of(cls, cases: Cases) -> "Labelling":
        plan, labelled = cases.plan, cases.labelled()
        used = cases.complete & labelled.any()
        if plan.weights is not None and plan.proxy_columns and used.any():
            require_everywhere(cases.table, plan.weights, used, "weights")
            used[used] = cases.weights(used) > 0
        strata = _strata(cases.table, plan.labelled_by, used)
        shares = (np.bincount(strata, labelled[used]) / np.bincount(strata))[strata]
        if not shares.all():
            unvouched = used.copy()
            unvouched[used] = shares == 0
            cause = (
                "has a stratum without a labelled row, so nothing speaks for its patients; merge "
                "strata, label some of those rows, or leave them out"
            )
            raise cell_error(cases.table, str(plan.labelled_by), unvouched, cause)
        return cls(used, labelled[used], strata, shares)

    def weights(self) -> Floats:
        """By these the labelled rows stand for all. Their mean is 1."""
        return np.asarray(self.is_labelled.mean() / self.shares[self.is_labelled])


def labelled_weights(cases: Cases, sampling: Floats | None) -> Floats | None:
    """The labelled rows' sampling weights, times those that undo `--labelled-by`."""
    if cases.plan.labelled_by is None or not cases.labelled().any():
        return sampling
    return Labelling.of(cases).weights() * (1.0 if sampling is None else sampling)


def require_everywhere(table: Table, name: str, rows: Flags, role: str) -> None:
    if (lacking := rows & table.column(name).missing).any():
        cause = f"holds the {role}, which with --proxy or --labelled-by unlabelled rows need too"
        raise cell_error(table, name, lacking, cause)


def _strata(table: Table, name: str | None, rows: Flags) -> Ints:
    """A gap is a stratum of its own."""
    if name is None:
        return np.zeros(int(rows.sum()), np.int64)
    codes, labels = table.column(name).as_labels()
    spellings = np.unique([fold(label) for label in labels], return_inverse=True)[1]
    return np.asarray(
        np.unique(np.r_[spellings, -1][codes[rows]], return_inverse=True)[1], np.int64
    )


def proxy_layout(plan: Plan) -> list[tuple[str, str]]:
    """Each column's proxy and role: a `level`, a `value`, its `log`, or the mark of a `gap`."""
    layout = []
    for name in plan.proxies:
        entry = plan.entries.get(name, Entry())
        roles = ["level"] * len(entry.levels) if entry.type == "category" else ["value", "log"]
        layout += [(name, role) for role in (*roles, "gap")]
    return layout


def soft_log(plan: Plan, values: Floats) -> Floats:
    """A logarithm that passes through zero. Under a log link, none lies far below one."""
    return np.asarray(np.arcsinh(values * (20 if plan.outcome_kind == "count" else 1)))


def proxy_values(plan: Plan, table: Table, rows: Flags) -> Iterator[Floats]:
    """The columns of `proxy_layout`, one proxy at a time. A number's gaps are NaN."""
    for name in plan.proxies:
        entry = plan.entries.get(name, Entry())
        if entry.type == "category":
            codes = np.maximum(read_levels(table, name, entry)[rows], -1)
            yield 1.0 * (codes[:, None] == np.r_[np.arange(len(entry.levels)), -1])
        else:
            values = read_numbers(table, name, entry)[rows]
            yield np.array([values, soft_log(plan, values), np.isnan(values)]).T


def proxy_batches(plan: Plan, table: Table, rows: Flags) -> Iterator[Floats]:
    """The same, for several proxies at a time."""
    each = proxy_values(plan, table, rows)
    while batch := list(islice(each, _PROXIES_AT_ONCE)):
        yield np.vstack([values.T for values in batch]).T
