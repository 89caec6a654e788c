"""A site's answers about its columns, from which the study agrees on one design."""

import numpy as np

from dissd.client.site import Site
from dissd.data.design.bases import Scale, State
from dissd.data.design.design import Design
from dissd.data.design.factors import Factor
from dissd.data.survey.survey import describe_columns, describe_levels
from dissd.data.tables import limits
from dissd.data.tables.column import LEFT_OUT, UNUSABLE, Column, Kind
from dissd.data.tables.conform import blank, problem
from dissd.data.tables.names import closest, fold
from dissd.data.tables.table import Table
from dissd.numerics import double_double
from dissd.protocol.messages import Reply
from dissd.protocol.queries.columns import Columns, Learn, Levels
from dissd.support.errors import InputError
from dissd.support.types import Floats, Json
from dissd.support.wording import quoted

_SUGGESTIONS = 5


def columns(site: Site, query: Columns) -> Reply:
    """The names and kinds of the columns."""
    table = site.table
    names = list(table.plain_columns)
    if (wanted := query.columns) is not None:
        absent = [name for name in wanted if not table.lookup.matches(name)]
        close = [closest(name, names) for name in absent[:_SUGGESTIONS]]
        keys = {fold(name) for name in [*wanted, *close] if name is not None}
        names = [name for name in names if fold(name) in keys]
    # Every site has every code, if only as zeros.
    asked = dict.fromkeys([*(query.columns or ()), *(query.spared or ())])
    names += [name for name in asked if name in table.codes]
    for name in query.required:
        if table.lookup.find(name) is not None:
            _refuse_problem(table, name)
    if query.spared is not None:
        spared = set(map(fold, query.spared))
        for name in table.others:
            if fold(name) not in spared:
                _refuse_problem(table, name, ", or leave the column out with --exclude")
    info = describe_columns(table, names)
    outcome = table.outcome if query.binary == "" else query.binary
    if isinstance(outcome, str) and table.lookup.find(outcome) is not None:
        column = table.column(outcome)
        info["zero_one"] = bool(np.isin(column.values[~column.missing], (0, 1)).all())
    return Reply(info=info)


def levels(site: Site, query: Levels) -> Reply:
    """The labels of some categorical columns."""
    table = site.table
    found: Json = {}
    for name in query.columns:
        codes = query.missing.get(name, [])
        if query.may_be_absent and not table.lookup.matches(name):
            found[name] = describe_levels(Column(Kind.EMPTY, np.zeros(0)))
            continue
        column = blank(table.column(name), codes)
        if column.kind in UNUSABLE or (column.kind is Kind.UNCLEAR_GAP and not codes):
            _refuse_problem(table, name)
        found[name] = describe_levels(column)
        _check_labels(name, column.kind, found[name]["labels"], name == query.binary)
    return Reply(info={"levels": found})


def learn(site: Site, query: Learn) -> Reply:
    """Sums over the labelled complete rows, from which transforms take study-wide values."""
    design, part = Design.from_text(query.design), query.part
    cases = design.cases(site.table)
    rows = cases.labelled()
    sums: dict[str, Floats] = {}
    wides: dict[str, Floats] = {}
    for k, code in enumerate(query.transforms):
        transform = design.plan.transforms.get(code)
        if transform is None:
            raise InputError("the request names a transform that its design lacks")
        names = Factor(code, transform.argument).columns
        observed = rows & ~np.any([cases.lacks(name) for name in names], axis=0)
        x = cases.evaluate(code, transform.argument, observed)
        state, basis = design.plan.learned.get(code, {}), transform.basis
        if part == "moments":
            sums[query.rows_key(k)] = np.array(float(len(x)))
            wides[f"total{k}"], wides[f"squares{k}"] = _power_sums(x)
        elif part == "counts" and query.cuts and k < len(query.cuts):
            below = np.searchsorted(np.sort(x), query.cuts[k], side="right")
            sums[f"counts{k}"] = np.asarray(below, np.float64)
        elif part == "basis" and not isinstance(basis, Scale) and _is_ready(basis.sizes, state):
            sums[f"basis{k}"] = basis.summands(x, state).sum(axis=0)
        else:
            raise InputError("the request asks for sums that this release of dissd does not know")
    return Reply(sums=sums, wide=wides)


def _is_ready(sizes: dict[str, int], state: State) -> bool:
    return sizes.keys() - {"weights", "means"} <= set(state)


def _power_sums(x: Floats) -> tuple[Floats, Floats]:
    pivot = np.array([x.mean() if len(x) else 0.0])
    rest = (x - pivot)[:, None]
    return double_double.power_sums(len(x), pivot, rest.sum(axis=0), (rest**2).sum(axis=0))


def _check_labels(name: str, kind: Kind, labels: list[str], is_binary: bool) -> None:
    """Refuse labels that are not levels, before they leave the site."""
    if is_binary and len(set(map(fold, labels))) > 2:
        raise InputError(
            f"the outcome '{name}' has more than two values; correct it, name a code for a gap "
            f"with --missing, or write a condition such as I({name} == 2) in a formula; for a Cox "
            "model's competing events, use --competing",
            private=quoted(labels),
        )
    if kind in LEFT_OUT:
        raise InputError(
            f"column '{name}' looks like {LEFT_OUT[kind]}; "
            "if it is a category, list its levels in a codebook"
        )
    if len(labels) > limits.LEVELS:
        raise InputError(
            f"column '{name}' has more than {limits.LEVELS:,} levels; group or exclude it"
        )


def _refuse_problem(table: Table, name: str, or_else: str = "") -> None:
    if error := problem(table, name):
        raise InputError(error.message + or_else, private=error.private)
