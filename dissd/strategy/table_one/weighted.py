"""A Table 1's means, shares and differences under a column of weights. Its counts stay as they are.

Only a column of which nothing is withheld is weighted, so no weighted figure gives back a count.
"""

import numpy as np

from dissd.numerics import balance
from dissd.numerics.weighted_cells import effective_rows, has_few_weights, thin_lines
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.weighted_table import WeightedTable
from dissd.strategy.table_one.groups import Groups
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Floats, Json

_UNWEIGHTED = dict.fromkeys(("mean", "sd", "q1", "median", "q3", "bounds"))


def with_weights(record: Json, groups: Groups, name: str) -> Procedure[Json]:
    cohort = groups.cohort
    if name not in cohort.columns or cohort.entries[name].type != "number":
        raise InputError(f"--weights '{name}' must be a column of numbers, and not that of --by")
    columns = [column for column in record["columns"] if column["name"] != name]
    whole = [column for column in columns if _is_whole(column)]
    numbers, categories = (
        [c for c in whole if c["type"] == kind] for kind in ("number", "category")
    )
    query = WeightedTable(
        cohort=cohort.text,
        weights=name,
        numbers=[column["name"] for column in numbers],
        centres=np.array([column["overall"]["mean"] for column in numbers], np.float64),
        categories=[column["name"] for column in categories],
    )
    totals = yield from query.ask("applying the weights")
    if not (totals["groups"][0] > 1e-9).all():
        raise InputError(f"every weight in '{name}' is zero in a group; check that column")
    if has_few_weights(totals["groups"], groups.least):
        raise RefusalError(
            f"in a group, the weights '{name}' set fewer than {groups.least} rows apart, whom the "
            "table would reveal (least_cell); trim the weights, or leave them out"
        )
    # All groups together come first, as in the record.
    sizes, lines = (
        np.concatenate([own.sum(axis=-1, keepdims=True), own], axis=-1)
        for own in (totals["groups"], totals["lines"])
    )
    for column in columns:
        column["smd"] = None
        for cell in _cells(column):
            cell |= _UNWEIGHTED if column["type"] == "number" else {"shares": None}
            cell.pop("digits", None)
    for column, centre, own in zip(numbers, query.centres, lines, strict=False):
        if not thin_lines(own, groups.least) and (own[0] > 1e-9).all():
            _weigh_number(column, centre, own)
    start = len(numbers)
    for column in categories:
        levels = cohort.levels(column["name"])
        own = lines[start : (start := start + len(levels))]
        gaps = np.maximum(sizes[:2] - own[:, :2].sum(axis=0), 0.0)
        gaps *= gaps[0] > 1e-9 * sizes[0]
        if not (thin_lines(own, groups.least).any() or thin_lines(gaps, groups.least)):
            shown = [levels.index(level) for level in column["levels"]]
            _weigh_category(column, own[shown, 0], sizes[0])
    effective = effective_rows(sizes).tolist()
    sized = [g | {"effective_n": n} for g, n in zip(record["groups"], effective[1:], strict=False)]
    return record | {
        "weights": name,
        "effective_n": effective[0],
        "groups": sized,
        "columns": columns,
    }


def _cells(column: Json) -> list[Json]:
    return [column["overall"], *column["groups"]]


def _is_whole(column: Json) -> bool:
    told = ([*cell.get("counts", [cell.get("mean")]), cell["missing"]] for cell in _cells(column))
    return all(None not in own for own in told)


def _weigh_number(column: Json, centre: float, sums: Floats) -> None:
    """The variance has Bessel's correction by the effective rows, so that it ignores the scale."""
    means = sums[2] / sums[0]
    share = np.maximum(1 - 1 / effective_rows(sums), 1e-12)
    sds = np.sqrt(np.maximum(sums[3] / sums[0] - means**2, 0.0) / share)
    for cell, mean, sd in zip(_cells(column), centre + means, sds, strict=False):
        cell |= {"mean": float(mean), "sd": float(sd)}
    column["smd"] = balance.of_means(means[1:], sds[1:])


def _weigh_category(column: Json, sums: Floats, sizes: Floats) -> None:
    for cell, shares in zip(_cells(column), (sums / sizes).T.tolist(), strict=False):
        cell["shares"] = shares
    column["smd"] = balance.of_levels(sums[:, 1:])
