"""What is wrong with a table, and how the sites' tables differ, before any fit.

The findings quote cells, so they are for whoever holds the tables.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dissd.data.survey.survey import Survey, describe_columns, sites_with
from dissd.data.tables import conform
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.column import LEFT_OUT, Column, Kind
from dissd.data.tables.names import are_two_codes, label_of, level_key, suggestion
from dissd.data.tables.table import Table
from dissd.support.errors import InputError
from dissd.support.types import Flags, Floats
from dissd.support.wording import counted, listed, quoted

_NO_CODEBOOK = Codebook({}, partial=True)
_USUAL_CODES = (-9999, -999, -99, -9, -1, 0, 99, 999, 9999)
_ENOUGH = 20
"""Fewer values than this say little about a site's units."""
_SHIFT = 1.7
"""A ratio of medians that suggests other units. Pounds to kilograms is 2.2."""
_STRETCH = 5.0


@dataclass
class ColumnCheck:
    kind: str
    missing: int
    out_of_range: int = 0
    unmatched: int = 0
    """Cells that are not numbers in a numeric column, or not levels in a category."""
    levels: dict[str, int] | None = None
    quantiles: list[float] | None = None
    """At 10, 25, 50, 75 and 90 per cent."""
    distinct: int = 0
    usable: bool = True


@dataclass
class TableCheck:
    rows: int
    columns: dict[str, ColumnCheck] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    """What would stop a fit that uses the column."""
    remarks: list[str] = field(default_factory=list)
    complete: int = 0
    """The rows with a usable value in every column that a model could use."""


@dataclass
class StudyCheck:
    sites: dict[str, TableCheck]
    problems: list[str]
    remarks: list[str]
    """These two concern several sites."""

    @property
    def complete(self) -> int:
        return sum(site.complete for site in self.sites.values())

    @property
    def problem_count(self) -> int:
        return len(self.problems) + sum(len(site.problems) for site in self.sites.values())


def check_table(table: Table, codebook: Codebook | None = None) -> TableCheck:
    """One site's table, against the codebook if there is one."""
    codebook = codebook or _NO_CODEBOOK
    report = check_columns(table, table.plain_columns, codebook)
    unlisted = [name for name in table.plain_columns if codebook.entry(name) is None]
    absent = []
    for name, entry in codebook.columns.items():
        if entry.type not in LEFT_OUT and not table.lookup.matches(name):
            others = [other for other in unlisted if not are_two_codes(name, other)]
            hint = suggestion(name, others) if others else "add it"
            absent.append(f"the codebook's column '{name}' is absent; {hint}")
    if lacking := [one for one in codebook.codes if one not in table.codes.patterns]:
        absent.append(f"the table lacks the codes {quoted(lacking)}; run the study's recipe")
    if absent:
        report.problems[:0], report.complete = absent, 0
    return report


def check_columns(table: Table, names: Iterable[str], codebook: Codebook) -> TableCheck:
    """Some of a table's columns, in its own spelling."""
    report = TableCheck(len(table), remarks=list(table.notes))
    complete = np.ones(len(table), bool)
    for name in names:
        entry = codebook.entry(name)
        report.columns[name] = check = _check_column(table, name, entry, report)
        if check.kind not in LEFT_OUT and (entry or codebook.partial):
            complete &= _has_value(table.column(name), entry or Entry(), check)
    report.complete = int(complete.sum())
    return report


def complete_rows(table: Table, entries: Mapping[str, Entry]) -> Flags:
    """The rows that a model would not leave out for a gap in one of these columns."""
    complete = np.ones(len(table), bool)
    for name, entry in entries.items():
        if entry.levels:
            complete &= conform.read_levels(table, name, entry) != conform.MISSING
        else:
            column = conform.blank(table.column(name), entry.missing)
            is_outside = conform.out_of_range(column, entry) & (entry.outside == "missing")
            complete &= ~(column.missing | is_outside)
    return complete


def _has_value(column: Column, entry: Entry, check: ColumnCheck) -> Flags:
    column = conform.blank(column, entry.missing)
    if check.levels is None:
        return np.isfinite(column.values) & ~conform.out_of_range(column, entry)
    return conform.level_codes(column, entry) >= 0 if entry.levels else ~column.missing


def check_sites(tables: Mapping[str, Table], codebook: Codebook | None = None) -> StudyCheck:
    codebook = codebook or _NO_CODEBOOK
    study = StudyCheck({site: check_table(t, codebook) for site, t in tables.items()}, [], [])
    survey = Survey({site: describe_columns(t, t.plain_columns) for site, t in tables.items()})
    if len({(table.codes.recipe, table.codes.patterns) for table in tables.values()}) > 1:
        study.problems.append("the tables' codes do not all come from one recipe")
    for name in survey.names:
        kinds, entry = survey.kinds(name), codebook.entry(name)
        if any(kind in kinds for kind in LEFT_OUT) or (entry is None and not codebook.partial):
            continue
        lacking = sites_with(kinds, [None])
        text, numbers = sites_with(kinds, [Kind.CATEGORY]), sites_with(kinds, [Kind.NUMBER])
        if entry is None and lacking and kinds.keys() - {None, Kind.EMPTY}:
            study.problems.append(f"column '{name}' is absent at {listed('site', lacking)}")
        if entry is None and text and numbers:
            study.problems.append(
                f"column '{name}' holds numbers at {listed('site', numbers)} "
                f"but text at {listed('site', text)}"
            )
        columns = {
            site: study.sites[site].columns[table.find(name)]
            for site, table in tables.items()
            if site not in lacking
        }
        study.remarks += _compare_spreads(name, columns) + _compare_levels(name, columns)
    return study


def _check_column(table: Table, name: str, entry: Entry | None, report: TableCheck) -> ColumnCheck:
    column = conform.blank(table.column(name), entry.missing if entry else ())
    kind = entry.type if entry else column.kind.value
    check = ColumnCheck(kind, int(column.missing.sum()))
    if kind in LEFT_OUT:
        return check
    try:
        if entry is None and (error := conform.problem(table, name)):
            check.unmatched = int(conform.not_numbers(column).sum()) * (kind == Kind.MIXED)
            raise error
        if kind in (Kind.CATEGORY, Kind.CODE, Kind.UNCLEAR_GAP):
            _count_levels(table, name, column, entry, check)
        else:
            _measure(column, entry or Entry(), check)
            conform.read_numbers(table, name, entry or Entry())
    except InputError as error:
        report.problems.append(str(error))
        check.usable = False
    if check.missing == len(table):
        report.remarks.append(f"column '{name}' is empty")
    elif check.distinct == 1 and len(table) - check.missing >= _ENOUGH:
        report.remarks.append(f"column '{name}' is constant")
    elif check.quantiles and (code := _suspect_code(column.values, entry)) is not None:
        report.remarks.append(
            f"in column '{name}', {label_of(code)} lies far from the other values; "
            "if it marks a gap, list it as missing in a codebook"
        )
    return check


def _measure(column: Column, entry: Entry, check: ColumnCheck) -> None:
    outside = conform.out_of_range(column, entry)
    check.out_of_range = int((outside | np.isinf(column.values)).sum())
    check.unmatched = int(conform.not_numbers(column).sum())
    values = column.values[np.isfinite(column.values)]
    check.distinct = len(np.unique(values))
    if len(values):
        check.quantiles = np.quantile(values, [0.1, 0.25, 0.5, 0.75, 0.9]).tolist()


def _count_levels(
    table: Table, name: str, column: Column, entry: Entry | None, check: ColumnCheck
) -> None:
    codes, labels = column.as_labels()
    if entry is None or not entry.levels:
        positions, levels = codes, labels
    else:
        positions, levels = conform.level_codes(column, entry), entry.levels
    counts = np.bincount(positions[positions >= 0], minlength=len(levels))
    check.levels = dict(zip(levels, counts.tolist(), strict=True))
    check.distinct = int((counts > 0).sum())
    unknown = positions == conform.UNKNOWN
    check.unmatched = int(unknown.sum())
    if entry is not None:
        conform.read_levels(table, name, entry)
    if entry is not None and check.unmatched and entry.outside == "error":
        strangers = [labels[code] for code in np.unique(codes[unknown])]
        raise InputError(
            f"column '{name}' has {quoted(strangers)} in {counted(check.unmatched, 'row')}, but "
            f"its levels are {quoted(levels, 8)}; correct the cells, or add a level, an alias or "
            "a missing code to the codebook",
            private=f"first in {table.place(int(unknown.argmax()))}",
        )


def _suspect_code(values: Floats, entry: Entry | None) -> float | None:
    """A usual missing code that is the column's extreme, with a wide gap beside it."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 10 or (entry is not None and entry.outside == "missing"):
        return None
    span = np.subtract(*np.quantile(distinct[1:-1], [0.9, 0.1]))
    for code, nearest in (distinct[:2], distinct[:-3:-1]):
        if code in _USUAL_CODES and abs(code - nearest) > 0.6 * span:
            repeats = int((values == code).sum()) > 1
            if repeats or abs(code - nearest) > 2 * span:
                return float(code)
    return None


def _compare_spreads(name: str, columns: Mapping[str, ColumnCheck]) -> list[str]:
    """Sites whose values lie apart from the typical site's, as they would in other units."""
    boxes = {
        site: np.array(column.quantiles)
        for site, column in columns.items()
        if column.quantiles and column.distinct >= 8
    }
    if len(boxes) < 2:
        return []
    typical = sorted(boxes, key=lambda site: abs(boxes[site][2]))[(len(boxes) - 1) // 2]
    usual = boxes[typical]
    odd = {}
    for site, box in boxes.items():
        shift, stretch = _ratio(box[2], usual[2]), _ratio(np.ptp(box), np.ptp(usual))
        is_apart = box[1] > usual[4] or box[3] < usual[0] or box[0] > usual[3] or box[4] < usual[1]
        if (is_apart and shift >= _SHIFT) or stretch >= _STRETCH:
            odd[site] = max(shift, stretch)
    if not odd:
        return []
    worst = max(odd, key=lambda site: odd[site])
    return [
        f"column '{name}' may be in other units at {listed('site', odd)}: its median is "
        f"{_box(boxes[worst])} at '{worst}', but {_box(usual)} at '{typical}'"
    ]


def _compare_levels(name: str, columns: Mapping[str, ColumnCheck]) -> list[str]:
    """Levels that a site lacks although it has rows enough to expect them."""
    counts: dict[str, Counter[object]] = {}
    spelling: dict[object, str] = {}
    for site, column in columns.items():
        for label, count in (column.levels or {}).items():
            key = level_key(label)
            spelling.setdefault(key, label)
            counts.setdefault(site, Counter())[key] += count
    pooled = sum(counts.values(), Counter())
    lacking: dict[tuple[str, ...], list[str]] = {}
    for site, own in counts.items():
        expected = {key: own.total() * n / pooled.total() for key, n in pooled.items()}
        if absent := tuple(spelling[key] for key in pooled if not own[key] and expected[key] >= 3):
            lacking.setdefault(absent, []).append(site)
    if len(lacking) > 3:
        sites = [site for group in lacking.values() for site in group]
        return [
            f"column '{name}' lacks levels at {listed('site', sites)} that are common elsewhere"
        ]
    return [
        f"column '{name}' lacks {listed('level', levels)} at {listed('site', sites)}"
        for levels, sites in lacking.items()
    ]


def _ratio(a: float, b: float) -> float:
    small, large = sorted([abs(float(a)), abs(float(b))])
    return large / small if small > 0 else 1.0


def _box(quantiles: Floats) -> str:
    return f"{quantiles[2]:.4g} (quartiles {quantiles[1]:.4g} to {quantiles[3]:.4g})"
