"""A site's first description: counts, sums and squares, for a study-wide standardisation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.follow_up import FollowUp
from dissd.data.design.rows import Rows
from dissd.data.tables.column import Kind
from dissd.data.tables.limits import LARGEST_VALUE
from dissd.data.tables.storage import Numbers, SparseRows
from dissd.data.tables.table import Table
from dissd.numerics import double_double
from dissd.protocol.messages import Reply
from dissd.protocol.queries.scaling import Describe, DescribeTotals
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats

_CELLS_AT_ONCE = 65_536


def describe(site: Site, query: Describe) -> Reply:
    rows = site.rows(query.design)
    kind = query.outcome_kind
    offset = np.zeros(len(rows.y)) if rows.offset is None else rows.offset
    outcome = described_outcome(rows, kind)
    total, squares = power_sums(rows.x, np.column_stack([outcome, offset]))
    informs = _informs_slopes(rows, kind)
    totals = DescribeTotals(
        rows=rows.total,
        rows_used=len(rows.y),
        rows_unlabelled=len(rows.unlabelled),
        sites_with_rows=len(rows.y) > 0,
        informative_sites=informs,
        dropped=rows.dropped,
        levels=rows.level_counts,
        total=total,
        squares=squares,
        weight=len(rows.y) if rows.weights is None else rows.weights.sum(),
        clusters=len(rows.y) if rows.clusters is None else rows.clusters.max(initial=-1) + 1,
        sites_with_repeats=rows.clusters is None
        and has_repeats(site.table, lambda: site.cases(query.design).labelled()),
        level_rows=_level_rows(site, query) if "level_rows" in query.sums() else None,
        shared_gaps=_shared_gaps(site, query) if query.incomplete else None,
        follow_up=None if rows.follow_up is None else _follow_up_sums(rows.follow_up),
    )
    reply = totals.to_reply(
        *(name for name in query.wide_sums() if name != "apart_squares"),
        info={
            "rows": rows.total,
            "rows_used": len(rows.y),
            "rows_unlabelled": len(rows.unlabelled),
            "dropped": [[int(k), int(rows.dropped[k])] for k in np.flatnonzero(rows.dropped)],
            "informs_slopes": informs,
        },
    )
    return with_apart(reply, rows) if query.apart else reply


def described_outcome(rows: Rows, kind: str) -> Floats:
    """Without a link, the offset is simply taken from the outcome."""
    return rows.y - rows.offset if kind == "number" and rows.offset is not None else rows.y


def with_apart(reply: Reply, rows: Rows) -> Reply:
    """The description, with the sums from which a limit on cells is applied to the total."""
    apart, squares = rows.apart()
    wide = {**reply.wide, "apart_squares": np.array([squares, np.zeros_like(squares)])}
    return replace(reply, sums={**reply.sums, "apart": apart}, wide=wide)


def _follow_up_sums(follow_up: FollowUp) -> Floats:
    start, stop = np.maximum(follow_up.start, 0.0), follow_up.stop
    return np.array([[start.sum(), start @ start, stop.sum(), stop @ stop], np.zeros(4)])


def _shared_gaps(site: Site, query: Describe) -> Floats:
    cases = site.cases(query.design)
    gaps = np.array([cases.lacks(name) for name in query.incomplete or ()])[:, cases.labelled()]
    return np.asarray(gaps.astype(np.float64) @ gaps.T)


def _level_rows(site: Site, query: Describe) -> Floats:
    cases, design = site.cases(query.design), Design.from_text(query.design)
    return design.level_counts(cases, cases.labelled(), None)


def has_repeats(table: Table, rows: Callable[[], Flags]) -> bool:
    """Whether some identifier marks several of these rows."""
    identifiers = [column for column in table.others.values() if column.kind is Kind.IDENTIFIER]
    if not identifiers:
        return False
    used = rows()
    codes = (column.as_labels()[0][used] for column in identifiers)
    return any(np.bincount(own[own >= 0]).max(initial=0) > 1 for own in codes)


def power_sums(x: Numbers, extra: Floats) -> tuple[Floats, Floats]:
    """Wide Σv and Σv² for each column of `x` and `extra`, taken about the first row."""
    if not len(x):
        nothing = np.zeros((2, x.shape[1] + extra.shape[1]))
        return nothing, nothing
    pivot = np.concatenate([np.asarray(x[:1])[0], extra[0]])
    with np.errstate(over="ignore", invalid="ignore"):
        sums = _sparse_sums(x) if isinstance(x, SparseRows) else _sums_about_first_row(x)
        first, second = np.hstack([sums, _sums_about_first_row(extra)])
    if not (np.abs(pivot).max() < LARGEST_VALUE and second.max() < LARGEST_VALUE**2):
        raise InputError(f"a column holds values beyond {LARGEST_VALUE:g}; rescale it")
    return double_double.power_sums(len(x), pivot, first, second)


def _sums_about_first_row(x: Floats) -> Floats:
    sums, batch = np.zeros((2, x.shape[1])), max(_CELLS_AT_ONCE // max(x.shape[1], 1), 16)
    for start in range(0, len(x), batch):
        apart = x[start : start + batch] - x[0]
        sums[0] += np.ones(len(apart)) @ apart
        sums[1] += np.einsum("ij,ij->j", apart, apart)
    return sums


def _sparse_sums(x: SparseRows) -> Floats:
    """Sums about the first row, with each column's zeros counted at once."""
    pivot, width = np.asarray(x[:1])[0], x.shape[1]
    columns = x.indices.astype(np.intp)
    apart, zeros = x.data - pivot[columns], len(x) - np.bincount(columns, minlength=width)
    first, second = (np.bincount(columns, values, width) for values in (apart, apart * apart))
    return np.array([first - zeros * pivot, second + zeros * pivot**2])


def _informs_slopes(rows: Rows, kind: str) -> bool:
    """Whether anything is left of these rows once the site has an intercept of its own."""
    if len(rows.y) < 2:
        return False
    if rows.follow_up is not None:
        return bool(rows.follow_up.is_ever_at_risk.sum() > 1)
    events = rows.y.sum()
    return bool({"binary": 0 < events < len(rows.y), "count": events > 0}.get(kind, True))
