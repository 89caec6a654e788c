"""Finding the site whose column means something else: other codes, or other units."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache

import numpy as np

from dissd.data.tables.names import fold
from dissd.data.tables.storage import Numbers, SparseRows
from dissd.data.tables.table import Table
from dissd.support.types import Flags, Floats, Ints
from dissd.support.wording import listed

VERDICTS = ("coded", "higher", "lower")
_ENOUGH = 20
"""Fewer values than this say little about a site."""
_MOST_NOTICES = 5
_WORDING = {
    "coded": "is coded otherwise at {} than at the others, as 1 and 2 are beside 0 and 1; if so, "
    "recode it there, or the results are wrong",
    "higher": "is far higher at {} than at the others; if it is in other units there, convert it, "
    "or the results are wrong",
}
_WORDING["lower"] = _WORDING["higher"].replace("higher", "lower")


def moments_of(x: Numbers) -> Floats:
    """Each column's number of values, mean and standard deviation. NaN is a gap."""
    with np.errstate(all="ignore"):
        return _from_sums(_column_sums(x))


def _column_sums(x: Numbers) -> Floats:
    if isinstance(x, SparseRows):
        gaps = np.isnan(x.data)
        cells = np.where(gaps, 0.0, x.data)
        lacking, *sums = (np.bincount(x.indices, v, x.shape[1]) for v in (gaps, cells, cells**2))
        return np.array([len(x) - lacking, *sums], np.float64)
    found = np.array(
        [np.full(x.shape[1], len(x)), np.ones(len(x)) @ x, np.einsum("ij,ij->j", x, x)]
    )
    for k in np.flatnonzero(np.isnan(found[1])):
        values = x[~np.isnan(x[:, k]), k]
        found[:, k] = len(values), values.sum(), values @ values
    return found


def _sums(moments: Floats) -> Floats:
    rows, mean, sd = moments
    return np.where(rows > 0, [rows, rows * mean, rows * (sd**2 + mean**2)], 0.0)


def _from_sums(sums: Floats) -> Floats:
    rows, mean, square = sums[0], sums[1] / sums[0], sums[2] / sums[0]
    return np.array([rows, mean, np.sqrt(np.maximum(square - mean**2, 0.0))])


def is_zero_one(mean: Floats, sd: Floats) -> Flags:
    return np.asarray(abs(sd**2 - mean * (1 - mean)) < 1e-9)


def verdicts(own: Floats, study: Floats, column: Callable[[int], Floats]) -> dict[int, str]:
    """How one site's columns stand apart from the rest of the study, from the moments of both."""
    with np.errstate(all="ignore"):
        return _verdicts(own, _from_sums(_sums(study) - _sums(own)), column)


def _verdicts(own: Floats, rest: Floats, column: Callable[[int], Floats]) -> dict[int, str]:
    z = abs(own[1] - rest[1]) / np.sqrt(own[2] ** 2 / own[0] + rest[2] ** 2 / rest[0])
    are_flags = is_zero_one(*own[1:]), is_zero_one(*rest[1:])
    is_worth_a_look = (np.minimum(own[0], rest[0]) >= _ENOUGH) & ((z > 4) | are_flags[1])
    found = {}
    for k in np.flatnonzero(is_worth_a_look & ~(are_flags[0] & are_flags[1])).tolist():
        values = column(k)
        found[k] = _verdict(values[~np.isnan(values)], own[:, k], rest[:, k])
    return {k: verdict for k, verdict in found.items() if verdict}


def _verdict(values: Floats, own: Floats, rest: Floats) -> str:
    distinct = np.unique(values)
    if _has_other_codes(values, distinct, own, rest):
        return "coded"
    if len(distinct) < 8 or np.count_nonzero(values) < _ENOUGH or not rest[2] > 0:
        return ""
    (low, low_sd), (high, high_sd) = sorted([own[1:], rest[1:]], key=lambda pair: abs(pair[0]))
    gap, ratio, stretch = abs(high - low), abs(high / low), high_sd / low_sd
    is_rescaled = ratio >= 5 and stretch >= 5
    is_apart = ratio >= 1.5 and stretch >= 1.3 and gap >= 2 * high_sd
    is_shifted = gap >= 5 * max(low_sd, high_sd)
    if not (is_rescaled or is_apart or is_shifted):
        return ""
    return "higher" if own[1] > rest[1] else "lower"


def _has_other_codes(values: Floats, distinct: Floats, own: Floats, rest: Floats) -> bool:
    (rows, mean, sd), (others, usual, spread) = own, rest
    if is_zero_one(usual, spread) and spread > 0:
        # A count may pass 1 at one site alone by chance, but not ten times as often as that.
        beyond = int(((values != 0) & (values != 1)).sum())
        return bool(beyond * min(others / rows, 1.0) >= 10)
    if not 2 <= len(distinct) <= 10 or distinct[0] not in (0, 1) or (np.diff(distinct) != 1).any():
        return False
    shift = 1 if distinct[0] else -1
    if len(distinct) > 2:
        return bool(abs(mean - usual - shift) < 0.2 and 0.8 < sd / spread < 1.25)
    if shift < 0:
        return bool(is_zero_one(usual - 1, spread) and spread > 0)
    zeros = (spread**2 + (usual - 1) * (usual - 2)) / 2  # Their share among 0, 1 and 2.
    return bool(rows * zeros >= 10 and mean - usual > 0.3 and spread < 0.85)


def notices_of(found: Mapping[str, Mapping[str, str]]) -> list[str]:
    """From each site's verdicts by column. One odd site can make all the others look odd to it."""
    notices: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for own in found.values() for name in own):
        groups = {v: [site for site, own in found.items() if own.get(name) == v] for v in VERDICTS}
        higher, lower = groups["higher"], groups["lower"]
        if 2 * len(higher + lower) > len(found):
            if not (higher and lower):
                silent = [site for site, own in found.items() if name not in own]
                groups["lower" if higher else "higher"] = silent
            del groups[max(("lower", "higher"), key=lambda verdict: len(groups[verdict]))]
        notices[name] = [
            f"column '{name}' " + _WORDING[verdict].format(listed("site", sites))
            for verdict, sites in groups.items()
            if sites
        ]
    names = [name for name in notices if notices[name]]
    said = [notice for name in names[:_MOST_NOTICES] for notice in notices[name]]
    if more := names[_MOST_NOTICES:]:
        said.append(f"some site is also unlike the others in {listed('column', more)}")
    return said


def unlike_sites(
    tables: Mapping[str, Table], used: Sequence[str] | None, spared: Collection[str | None] = ()
) -> list[str]:
    """For someone who holds every table. `used` is None if any column may be."""
    if len(tables) < 2:
        return []
    wanted, left_out = {*map(fold, used or ())}, {fold(name) for name in spared if name}
    places: dict[str, int] = {}

    @cache
    def layout(names: tuple[str, ...]) -> tuple[Ints, Ints]:
        """Where a table's chosen columns lie in it, and among the study's."""
        keys = {fold(name): k for k, name in enumerate(names)}
        chosen = [key for key in keys if key not in left_out and (used is None or key in wanted)]
        targets = [places.setdefault(key, len(places)) for key in chosen]
        return np.array([keys[key] for key in chosen], np.int64), np.array(targets, np.int64)

    layouts = [layout(table.number_names) for table in tables.values()]
    sites, sums = list(tables), np.zeros((3, len(tables), len(places)))

    def name_at(cell: int) -> tuple[str, str]:
        """The site and the column of one of all sites' columns, laid end to end."""
        at, place = divmod(cell, len(places))
        sources, targets = layouts[at]
        return sites[at], tables[sites[at]].number_names[sources[targets == place][0]]

    def column(cell: int) -> Floats:
        site, name = name_at(cell)
        return tables[site].column(name).values

    with np.errstate(all="ignore"):
        for at, (table, (sources, targets)) in enumerate(
            zip(tables.values(), layouts, strict=True)
        ):
            sums[:, at, targets] = _column_sums(table.numbers)[:, sources]
        rest = sums.sum(axis=1, keepdims=True) - sums
        own, others = (_from_sums(part.reshape(3, -1)) for part in (sums, rest))
        said = _verdicts(own, others, column)
    found, spellings = {site: dict[str, str]() for site in sites}, dict[str, str]()
    for cell, verdict in said.items():
        site, name = name_at(cell)
        found[site][spellings.setdefault(fold(name), name)] = verdict
    return notices_of(found)
