"""The sites' descriptions of their columns, laid side by side."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dissd.data.tables import limits
from dissd.data.tables.codes import read_patterns
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.names import Lookup, fold, label_of, level_key, number_of
from dissd.data.tables.storage import empty_columns
from dissd.data.tables.table import Table
from dissd.support.errors import FederationError, InputError
from dissd.support.types import Json
from dissd.support.wording import listed, quoted

Kinds = dict[Kind | None, list[str]]
"""The sites at which a column has each kind. None stands for those that lack it."""

_FEW_ROWS = 10
"""Below this, a column with no values may be chance rather than a test that a site never does."""
_IDENTIFYING_LABELS = 12
_PUNCTUATION = re.compile(r"[ ._,;*]|(?<=[a-z])-(?=[a-z])")


def describe_columns(table: Table, names: Sequence[str]) -> Json:
    """One site's part of a Survey. Nothing in it comes from a cell."""
    empty = {table.number_names[k] for k in np.flatnonzero(empty_columns(table.numbers))}
    empty |= {name for name, column in table.others.items() if _is_empty(column)}
    kinds = {name: c.kind for name, c in table.others.items() if c.kind is not Kind.NUMBER}
    kinds |= dict.fromkeys(empty, Kind.EMPTY)
    info: Json = {
        "columns": list(names),
        "kinds": {name: kinds[name].value for name in names if name in kinds},
        "outcome": table.outcome,
    }
    if table.codes.patterns:
        info["codes"] = list(table.codes.patterns)
    if not empty.isdisjoint(names):
        info["few_rows"] = len(table) < _FEW_ROWS
    return info


def _is_empty(column: Column) -> bool:
    return column.kind is not Kind.UNREADABLE and bool(column.missing.all())


def describe_levels(column: Column) -> Json:
    """A column's labels, sorted unless the source declares an order, so as to hide the rows'."""
    if column.kind is Kind.NUMBER:
        labels = [label_of(value) for value in np.unique(column.values[~column.missing])]
    else:
        labels = list(column.labels) if column.ordered else sorted(column.as_labels()[1])
    never_repeats = len(labels) == int((~column.missing).sum())
    return {"labels": labels, "ordered": column.ordered, "unique": never_repeats}


class Survey:
    """What each site holds under each name."""

    def __init__(self, info: Mapping[str, Json]) -> None:
        self.info = info
        # Most sites have the same layout, which is then searched only once.
        layouts: dict[tuple[Any, ...], list[str]] = {}
        for site, reply in info.items():
            names, kinds = reply.get("columns"), reply.get("kinds")
            _expect(site, is_texts(names) and isinstance(kinds, dict))
            _expect(site, all(kind in list(Kind) for kind in reply["kinds"].values()))
            _expect(site, isinstance(reply.get("outcome"), str | None))
            key = (tuple(reply["columns"]), tuple(reply["kinds"].items()))
            layouts.setdefault(key, []).append(site)
        patterns = (p for reply in info.values() for p in read_patterns(reply.get("codes", [])))
        self.codes = tuple(dict.fromkeys(patterns))
        """The patterns of the codes, which are not among the names."""
        self._layouts = [
            (sites, Lookup(names), names, dict(kinds)) for (names, kinds), sites in layouts.items()
        ]
        self._twins: set[str] = set()
        for names, _ in layouts:
            self._twins |= {key for key, n in Counter(map(fold, names)).items() if n > 1}
        spellings: dict[str, Counter[str]] = {}
        for (names, _), sites in layouts.items():
            for name in names:
                shared = name if fold(name) in self._twins else fold(name)
                spellings.setdefault(shared, Counter())[name] += len(sites)
        self.names = [counts.most_common(1)[0][0] for counts in spellings.values()]

    def kinds(self, name: str) -> Kinds:
        """Where some site has two names that differ only in case, case counts at all of them."""
        exact = fold(name) in self._twins
        if exact and name not in self.names:
            twins = [known for known in self.names if fold(known) == fold(name)]
            raise InputError(f"'{name}' could be any of the columns {quoted(twins)}; spell it so")
        found: Kinds = {}
        for sites, lookup, names, kinds in self._layouts:
            position = lookup.find(name)
            own = (
                None if position is None or (exact and names[position] != name) else names[position]
            )
            kind = None if own is None else Kind(kinds.get(own, Kind.NUMBER))
            found.setdefault(kind, []).extend(sites)
        return found


def level_reports(info: Mapping[str, Json], name: str) -> list[Json]:
    """What each site said about one column's labels."""
    reports = []
    for site, reply in info.items():
        report = reply["levels"].get(name) if isinstance(reply.get("levels"), dict) else None
        _expect(site, isinstance(report, dict) and is_texts(report.get("labels")))
        reports.append(reply["levels"][name])
    return reports


def are_identifiers(reports: Sequence[Json]) -> bool:
    """Whether no label is in two rows of the study, which small sites cannot see alone."""
    labels = [label for report in reports for label in report["labels"]]
    never_repeats = all(report.get("unique") for report in reports)
    return never_repeats and len(set(labels)) == len(labels) >= _IDENTIFYING_LABELS


def merge_levels(name: str, reports: Sequence[Json]) -> tuple[tuple[str, ...], list[str]]:
    """One list of levels for all sites, and notices. Each level keeps its commonest spelling."""
    lists: list[list[str]] = [report["labels"] for report in reports]
    declared = [report["labels"] for report in reports if report.get("ordered")]
    exact = any(len(set(map(fold, labels))) < len(labels) for labels in declared)
    numeric = all(number_of(label) is not None for labels in lists for label in labels)
    # 020 at one site is 20 at another, but 1.1 and 1.10 at one site are two labels.
    by_value = numeric and all(
        len(set(map(number_of, labels))) == len(set(map(fold, labels))) for labels in lists
    )

    def key(label: str) -> Any:
        return label if exact else number_of(label) if by_value else fold(label)

    spellings: dict[Any, Counter[str]] = {}
    for label in (label for labels in lists for label in labels):
        spellings.setdefault(key(label), Counter())[label] += 1
    if len(spellings) > limits.LEVELS:
        raise InputError(
            f"column '{name}' has more than {limits.LEVELS:,} levels; group or exclude it"
        )
    chosen = {k: _commonest(counts) for k, counts in spellings.items()}
    ranked = sorted(chosen.values(), key=lambda v: (number_of(v) if numeric else 0, fold(v), v))
    orders = [[chosen[key(label)] for label in labels] for labels in declared]
    levels = tuple(dict.fromkeys([*max(orders, key=len, default=[]), *ranked]))
    notices = []
    if any(order != sorted(order, key=levels.index) for order in orders):
        notices.append(
            f"the sites order the levels of '{name}' differently; '{levels[0]}' is first"
        )
    if any(len(set(map(key, labels))) < len(labels) for labels in lists):
        notices.append(
            f"labels of '{name}' that differ only in letter case count as one level; "
            "list the levels in a codebook to keep them apart"
        )
    bare = Counter(_PUNCTUATION.sub("", fold(level)) for level in levels)
    alike = [level for level in levels if bare[_PUNCTUATION.sub("", fold(level))] > 1]
    if alike and not numeric and not exact:
        notices.append(
            f"{listed('level', alike)} of '{name}' differ only in punctuation, and are kept "
            "apart; if they are the same, give aliases in a codebook"
        )
    return levels, notices


def unshared_levels(name: str, sites: Sequence[str], reports: Sequence[Json]) -> list[str]:
    """A notice if some sites have no label in common with the rest, as M and F beside male."""
    labels = {
        site: set(map(level_key, own))
        for site, report in zip(sites, reports, strict=True)
        if len(own := report["labels"]) > 1
    }
    reached = next(iter(labels.values()), set())
    while (grown := reached.union(*(own for own in labels.values() if own & reached))) != reached:
        reached = grown
    apart = [site for site, own in labels.items() if not own & reached]
    if not apart:
        return []
    fewer = min(apart, [site for site in labels if site not in apart], key=len)
    return [
        f"column '{name}' has no level in common between {listed('site', fewer)} and the rest; "
        "if the sites only word its levels differently, give aliases in a codebook"
    ]


def outcome_levels_error(
    name: str, sites: Sequence[str], reports: Sequence[Json], levels: Sequence[str]
) -> InputError:
    """For a binary outcome with more than two labels over all sites. It names the odd sites."""
    held = [frozenset(map(level_key, report["labels"])) for report in reports]
    usual = max(held, key=lambda labels: (len(labels), held.count(labels)))
    odd = [k for k, labels in enumerate(held) if not labels <= usual] or [0]
    return InputError(
        f"the outcome '{name}' must have two values, but it has {quoted(levels)}: "
        f"{listed('site', [sites[k] for k in odd])} wrote {quoted(reports[odd[0]]['labels'])}; "
        "recode it there, or give the sites' other labels as aliases in a codebook"
    )


def is_texts(values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


def sites_with(kinds: Kinds, wanted: Iterable[Kind | None]) -> list[str]:
    return sorted(site for kind in wanted for site in kinds.get(kind, []))


def _commonest(counts: Counter[str]) -> str:
    return max(counts, key=lambda label: (counts[label], label.isascii(), len(label), label))


def _expect(site: str, condition: bool) -> None:
    if not condition:
        raise FederationError(f"site '{site}' sent a malformed description of its columns")
