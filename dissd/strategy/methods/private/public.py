"""What the coordinator knows for free: the design, the codebook's ranges and a public pool."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.separate_rows import SeparateRows
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.names import number_of
from dissd.data.tables.storage import check_size
from dissd.data.tables.table import Table
from dissd.numerics.collinearity import dependent_terms
from dissd.protocol.options import Options
from dissd.protocol.queries.columns import Learn
from dissd.protocol.queries.private import check_design
from dissd.strategy.prepare.columns import agree_on_design
from dissd.strategy.study import Study
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats, Ints
from dissd.support.wording import listed, quoted

_MADE_UP_ROWS = 4000
_LEAST_POOL_ROWS = 50
_OUTCOME_BINS = 50


def public_design(options: Options, codebook: Codebook | None) -> tuple[Design, list[str]]:
    """The design and its notices, from the codebook alone."""
    if codebook is None:
        raise InputError(
            "--private needs a codebook, since no site may tell its columns, levels or ranges; "
            "write one from the study's protocol, and give it with --codebook"
        )
    try:
        request = next(agree_on_design(options, codebook))
    except StopIteration as finished:
        design, notices = finished.value
        check_design(design)
        return design, notices
    if request.action == Learn.action:
        check_design(Design.from_text(request.design))
    names = request.settings.get("required") or request.settings.get("columns")
    raise InputError(
        "--private needs a codebook with every column of the model and every category's levels; "
        + (f"complete it for {listed('column', names)}" if names else "it must not be partial")
    )


@dataclass(frozen=True)
class PublicPool:
    """Rows that stand in for the sites', from which the coordinator shapes its requests."""

    rows: Floats
    """Standardised, after a column of ones."""
    scaling: Floats
    is_binary: Flags
    """For each of the design's terms."""
    is_made_up: bool

    @classmethod
    def of(cls, study: Study, design: Design) -> "PublicPool":
        x = _given_rows(study.pool, design) if study.pool else _made_up_terms(design)
        is_binary = ((x == 0) | (x == 1)).all(axis=0)
        is_flat = x.min(axis=0) == x.max(axis=0)
        if len(flat := np.flatnonzero(is_flat & ~is_binary)):
            source = "the pool" if study.pool else "the codebook's ranges"
            raise InputError(
                f"{listed('term', (design.terms[k] for k in flat))} cannot vary, going by "
                f"{source}, so --private has no scale for it; correct that, or leave it out"
            )
        scaling = np.array([x.mean(axis=0), np.where(is_flat, 0.5, x.std(axis=0))])
        rows = np.column_stack([np.ones(len(x)), (x - scaling[0]) / scaling[1]])
        return cls(rows, scaling, is_binary, not study.pool)

    def moments(self, terms: Ints) -> Floats:
        block = self.rows[:, terms]
        return np.asarray(block.T @ block / len(block))

    def whitener(self, terms: Ints, moments: Floats | None = None) -> Floats:
        """The matrix that gives these terms unit moments. The intercept comes first.

        A 0/1 column's variance counts as at least 1 / terms, so that a rare level keeps its weight.
        """
        moments = self.moments(terms) if moments is None else moments / moments[0, 0]
        least = np.r_[0.0, self.is_binary / self.scaling[1] ** 2][terms] / len(terms)
        lift = np.maximum(least - np.diag(moments) + moments[0] ** 2, 0) * (least > 0)
        ridged = moments + np.diag(lift + 1e-9)
        return np.asarray(np.linalg.inv(np.linalg.cholesky(ridged)), np.float64)

    def check_distinct(self, names: Sequence[str], terms: Ints) -> None:
        """Noise would hide that terms repeat each other, so refuse those that do in the pool."""
        terms = terms[np.abs(self.rows[:, terms]).max(axis=0) > 0]
        for term, others in dependent_terms(self.moments(terms)).items():
            where = "" if self.is_made_up else " in the pool"
            raise InputError(
                f"term '{names[terms[term]]}' is a combination of "
                f"{quoted(names[terms[k]] for k in others)}{where}; leave one of them out"
            )


def outcome_edges(design: Design) -> Floats:
    """The edges between which the outcome is first counted."""
    if design.plan.outcome_kind == "binary":
        return np.array([0.5])
    names = design.plan.formula.outcome.columns
    if _without_range(design, names):
        return np.sinh(np.linspace(-20, 20, 2 * _OUTCOME_BINS - 1))
    rows = SeparateRows(design, _made_up_table(design, names), names)
    y = rows.outcome(rows.complete)
    if not np.isfinite(y).any() or not np.ptp(y := y[np.isfinite(y)]):
        raise InputError(f"the outcome '{design.outcome}' cannot vary within the codebook's range")
    return np.linspace(y.min(), y.max(), _OUTCOME_BINS + 1)[1:-1]


def _given_rows(tables: Sequence[Table], design: Design) -> Floats:
    try:
        parts = [design.covariates(table, unknown_levels="drop")[0] for table in tables]
    except InputError as error:
        raise InputError(f"the pool: {error.message}", private=error.private) from None
    check_size(count := sum(map(len, parts)), len(design.terms))
    if count < _LEAST_POOL_ROWS:
        raise InputError(
            f"the pool has {count} complete rows, and --private needs {_LEAST_POOL_ROWS}; give a "
            "larger one, or none"
        )
    return np.vstack([np.asarray(part) for part in parts])


def _made_up_terms(design: Design) -> Floats:
    if lacking := _without_range(design, design.columns):
        raise InputError(
            f"without a pool, --private needs a min and a max in the codebook for "
            f"{listed('column', lacking)}; add them, or give public rows with --unlabelled"
        )
    rows = SeparateRows(design, _made_up_table(design, design.columns), design.columns)
    x = rows.terms(rows.complete).T
    if (usable := np.isfinite(x).all(axis=1)).sum() < _MADE_UP_ROWS / 10:
        raise InputError(
            f"{listed('term', rows.faults)} cannot be computed over most of the codebook's "
            "ranges; narrow them"
        )
    return np.asarray(x[usable])


def _without_range(design: Design, names: Sequence[str]) -> list[str]:
    entries = ((name, design.plan.entries.get(name, Entry())) for name in names)
    return [name for name, entry in entries if not entry.levels and None in (entry.min, entry.max)]


def _made_up_table(design: Design, names: Sequence[str]) -> Table:
    """Independent columns, each even over its levels or its range. It is always the same."""
    rng, columns = np.random.default_rng(0), {}
    for name in names:
        entry = design.plan.entries[name]
        if entry.levels:
            codes = rng.integers(len(entry.levels), size=_MADE_UP_ROWS)
            values = np.array([*map(number_of, entry.levels)], np.float64)[codes]
            columns[name] = Column(Kind.CATEGORY, values, codes, entry.levels)
            continue
        values = rng.uniform(entry.min or 0, entry.max or 0, _MADE_UP_ROWS)
        is_binary = (entry.min, entry.max) == (0, 1) and name in design.columns
        columns[name] = Column(Kind.NUMBER, values.round() if is_binary else values)
    return Table.from_columns(columns, _MADE_UP_ROWS)
