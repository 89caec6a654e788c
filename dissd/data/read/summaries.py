"""Rows of totals, means or SDs, which are not patients.

Such a row gives itself away by its numbers, which are statistics of the rows next to it. How much
that says is measured by the chance that a patient's numbers would agree as closely.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dissd.data.read.options import Reading
from dissd.data.tables.column import Column, Kind
from dissd.data.tables.table import Table, numbered_lines
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Flags, Floats

_SURE = 1e-6
_DOUBTFUL = 1e-4
_WITH_A_HINT = 1e-2
"""The chance that is enough for a row with a label, or next to another summary."""
_COLUMNS = 8
_SAMPLE = 512
_FOOT = 10
_LONG = 20_000

_PLAIN = "totals?|subtotals?|sums?|summe|gesamt|means?|average|avg|mittelwert|moyenne"
_SHORT = r"median|sd|std|stdev|std?\.? dev\.?|standard deviation|variance|min|minimum|max|maximum"
_WORDS = rf"{_PLAIN}|{_SHORT}|count|n|all|overall"
MENTION = re.compile(rf"\b(?:{_WORDS})\b")
_NO_DIGITS = bytes.maketrans(b"123456789", b"0" * 9)
_PREFIX, _SUFFIX = r"(grand |overall |sub[- ])?", r" ?([(:=±].*)?"
LABEL = re.compile(rf"{_PREFIX}({_WORDS}){_SUFFIX}", re.IGNORECASE)
_PLAIN_LABEL = re.compile(rf"{_PREFIX}({_PLAIN}){_SUFFIX}", re.IGNORECASE)


def without_summaries(read: Callable[[Flags | None], Table], reading: Reading) -> Table:
    """`read` types all rows or some. It runs twice, since summaries disturb the columns' types."""
    table = read(None)
    if reading.summary_rows == "keep":
        return table
    sure, doubtful = find_summaries(table)
    if doubtful.any() and reading.summary_rows is None:
        raise InputError(
            f"{_places(table, doubtful)} may hold totals, means or the like, and not a patient; "
            "settle it with --summary-rows skip or --summary-rows keep"
        )
    if not (skipped := sure | doubtful).any():
        return table
    note = f"the totals, means or the like in {_places(table, skipped)} are skipped"
    lines = np.arange(1, len(table) + 1) if table.lines is None else table.lines
    table = read(~skipped)
    return replace(table, notes=(*table.notes, note), lines=lines[~skipped])


def find_summaries(table: Table) -> tuple[Flags, Flags]:
    """The rows that are surely summaries, and those that may be."""
    sure, doubtful = np.zeros(len(table), bool), np.zeros(len(table), bool)
    if len(table) < 3:
        return sure, doubtful
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        numbers = _Numbers(table)
        for column, rows, is_lead in _labelled_rows(table):
            if numbers.are_summaries(rows):
                sure |= rows
            elif not column.ordered and (is_lead or column.kind is not Kind.CATEGORY):
                sure |= _labelled_foot(column, rows)
                if column.kind is Kind.IDENTIFIER or (is_lead and column.kind is Kind.MIXED):
                    doubtful |= _rows_labelled(column, _PLAIN_LABEL.fullmatch)
        for order in (1, -1) if numbers.may_start_with_one() else (1,):
            found = dict(numbers.scan(np.flatnonzero(~sure)[::order]))
            is_sure = sure.any() or np.prod(list(found.values())) < _SURE
            (sure if is_sure else doubtful)[list(found)] = True
    # What little follows the summary of a whole table is seldom a patient.
    if sure.any() and len(table) - (first := int(sure.argmax())) <= _FOOT < first:
        doubtful[first:] = True
    return sure, doubtful & ~sure


def _places(table: Table, rows: Flags) -> str:
    if table.lines is None:
        return numbered_lines("row", np.flatnonzero(rows) + 1)
    return numbered_lines("line", table.lines[rows])


def _labelled_rows(table: Table) -> Iterator[tuple[Column, Flags, bool]]:
    """Each column with labels such as `Ward A total`, their rows, and whether it is the first."""
    for name, column in table.others.items():
        if column.kind is not Kind.NUMBER and _mentions_one(column.labels):
            rows = _rows_labelled(column, lambda label: MENTION.search(label.lower()))
            if rows.any() and not rows.all():
                yield column, rows, name == table.columns[0]


def _mentions_one(labels: tuple[str, ...]) -> bool:
    # Without their digits, a million identifiers are a few words.
    words = set("\n".join(labels).lower().encode().translate(_NO_DIGITS).split(b"\n"))
    return bool(MENTION.search(b"\n".join(words).decode()))


def _rows_labelled(column: Column, test: Callable[[str], object]) -> Flags:
    return np.asarray(np.array([*(bool(test(v)) for v in column.labels), False])[column.codes])


def _labelled_foot(column: Column, rows: Flags) -> Flags:
    """The last rows, if each has a label that no row above has. Their numbers may be stale."""
    codes, labels = column.as_labels()
    foot, end = np.zeros(len(rows), bool), len(rows)
    while end > 1 and rows[end - 1] and LABEL.fullmatch(labels[codes[end - 1]]):
        if (codes[: end - 1] == codes[end - 1]).any():
            break
        end -= 1
    # SD may be stable disease, and Max a name.
    is_plain = any(_PLAIN_LABEL.fullmatch(labels[code]) for code in codes[end:])
    foot[end:] = is_plain or column.kind is Kind.MIXED or len(rows) - end > 1
    return foot


class _Numbers:
    """The table's most varied numeric columns, one in each row of `x`."""

    def __init__(self, table: Table) -> None:
        self.table = table
        size = _SAMPLE if len(table.columns) < 2_000 else _SAMPLE // 4
        rows = np.linspace(0, len(table) - 1, min(len(table), size)).astype(np.intp)
        mixed = [name for name, column in table.others.items() if column.kind is Kind.MIXED]
        names = [*table.number_names, *mixed]
        sample = np.column_stack(
            [np.asarray(table.numbers[rows]), *(table.others[name].values[rows] for name in mixed)]
        )
        ranked = np.sort(sample, axis=0)
        variety = (np.diff(ranked, axis=0) > 0).sum(axis=0)
        # A row of totals may fill only some columns.
        best = np.lexsort((-variety, np.isnan(sample[-1])))[:_COLUMNS]
        self.x = np.array([table.column(names[k]).values for k in best]).reshape(-1, len(table))
        self.sample = ranked[:, best].T
        last = np.maximum((~np.isnan(self.sample)).sum(axis=1, keepdims=True) - 1, 0)
        low, self.centre, high = (
            np.take_along_axis(self.sample, (share * last).astype(np.intp), axis=1)
            for share in (0.15, 0.5, 0.85)
        )
        self.spread = (high - low) / 2
        steps = np.diff(self.sample, axis=1)
        self.step = np.where(steps > 0, steps, np.inf).min(axis=1, keepdims=True, initial=np.inf)

    def are_summaries(self, labelled: Flags) -> bool:
        """Whether the labelled rows, as a whole, summarise the rows above them or those below."""
        for order in (1, -1):
            rows = np.arange(len(labelled))[::order]
            places, others = np.flatnonzero(labelled[rows]), rows[~labelled[rows]]
            chances, start, end = [], 0, 0
            for count, place in enumerate(places.tolist()):
                if place - count > end:
                    start, end = end, place - count
                chances.append(self._beside(rows[place], others[start:end], others[:end]))
                if chances.count(np.inf) > 0.25 * min(len(places), len(chances) + 8):
                    break
            else:
                if np.prod(np.minimum(chances, 1)) < _WITH_A_HINT:
                    return True
        return False

    def may_start_with_one(self) -> bool:
        """Whether to look for summaries above their rows. In a long table, the first stands out."""
        is_far = abs(self.x[:, :1] - self.centre) > 3 * self.spread
        return len(self.table) < _LONG or bool(is_far.any())

    def scan(self, rows: AnyArray) -> Iterator[tuple[int, float]]:
        """Each row that sums up those since the last such row, and the chance of that."""
        start, patients = 0, rows[:0]
        while len(self.x) and (found := self._next(rows[start:])):
            end = start + found[0]
            yield int(rows[end]), found[1]
            block = rows[start:end]
            patients, start = np.concatenate([patients, block]), end + 1
            while start < len(rows):
                chance = self._beside(rows[start], block, patients)
                if chance > (1 if len(rows) - start <= _FOOT else _WITH_A_HINT**2):
                    break
                yield int(rows[start]), chance
                start += 1

    def _next(self, rows: AnyArray) -> tuple[int, float] | None:
        size = _SAMPLE
        while (found := self._first(rows[:size], len(rows))) is None and size < len(rows):
            size = size * 16 if size * 256 < len(rows) else len(rows)
        return found

    def _first(self, rows: AnyArray, remaining: int) -> tuple[int, float] | None:
        """Far from either end of the rows, only a sum is looked for."""
        if len(rows) < 4:
            return None
        looked_at = np.zeros(len(rows), bool)
        looked_at[:_SAMPLE] = looked_at[max(0, remaining - _FOOT) :] = True
        x = self.x.take(rows, axis=1)
        present = ~np.isnan(x)
        filled = np.where(present, x, 0.0)
        for column in filled if len(rows) > _SAMPLE else ():
            is_sum = abs(column[1:] - np.cumsum(column[:-1])) <= 0.5
            looked_at[1:] |= is_sum & (column[1:] != 0)
        places = np.flatnonzero(looked_at[3:]) + 3

        def above(cells: AnyArray) -> Floats:
            pieces = np.add.reduceat(cells, np.append(0, places), axis=1, dtype=np.float64)
            return np.asarray(pieces.cumsum(axis=1)[:, :-1])

        total, counts = above(filled), above(present)
        np.subtract(filled, self.centre, out=filled, where=present)
        squares = above(np.square(filled, out=filled))
        mean = total / counts
        scatter = squares - counts * (mean - self.centre) ** 2
        varies = scatter > 1e-9 * squares
        statistics = [total, mean, np.sqrt(scatter / counts), np.sqrt(scatter / (counts - 1))]
        chances = self._chances(x[:, places], np.array(statistics), varies)
        for k in np.flatnonzero(chances < _WITH_A_HINT):
            place = int(places[k])
            # Among more rows, there are more that could agree by chance.
            tries = 1 if remaining - place <= _FOOT else place
            if (chance := chances[k] * tries * self._blank_share(rows[place])) < _DOUBTFUL:
                return place, float(chance)
        return None

    def _beside(self, row: int, block: AnyArray, everything: AnyArray) -> float:
        """The chance for one row, against any statistic of a block or else of all rows so far."""
        for rows in (block, everything)[: 1 + (len(everything) > len(block))]:
            if not len(rows) or not len(self.x):
                break
            x = self.x[:, rows]
            counts, sd = (~np.isnan(x)).sum(axis=1), np.nanstd(x, axis=1, ddof=1)
            usual = (np.nansum, np.nanmean, np.nanstd, np.nanmedian, np.nanmin, np.nanmax)
            statistics = [*(f(x, axis=1) for f in usual), counts, sd, sd**2, sd / np.sqrt(counts)]
            varies = (sd > 0)[:, None]
            chance = self._chances(self.x[:, [row]], np.array(statistics)[:, :, None], varies)[0]
            if chance < np.inf:
                return float(chance)
        return np.inf

    def _chances(self, cells: Floats, statistics: Floats, varies: Flags) -> Floats:
        """For each row, the chance that its numbers agree so well. Infinite unless most agree."""
        unit = _last_digit(cells)
        agrees = (abs(cells - statistics) <= 0.5001 * unit).any(axis=0)
        equal = [
            np.searchsorted(sample, row, "right") - np.searchsorted(sample, row) - 1
            for sample, row in zip(self.sample, cells, strict=True)
        ]
        # Values on a grid, such as sevenths, agree more easily than their digits suggest.
        steps = (cells - self.centre) / self.step
        unit = np.where(abs(steps - np.rint(steps)) < 1e-9, np.maximum(unit, self.step), unit)
        each = unit / np.maximum(self.spread, abs(cells - self.centre))
        each = np.maximum(each, np.array(equal) / self.sample.shape[1])
        tells = agrees & varies & (each < 0.5)
        # Columns are correlated, so only the four that tell most are counted.
        chances = np.sort(np.where(tells, each, 1.0), axis=0)[:4].prod(axis=0)
        return np.where(
            tells.sum(axis=0) > (~agrees & ~np.isnan(cells)).sum(axis=0), chances, np.inf
        )

    def _blank_share(self, row: int) -> float:
        """How rare the row's rarest gap is, such as a missing identifier."""
        gaps = (column.missing for column in self.table.others.values())
        return min((float(missing.mean()) for missing in gaps if missing[row]), default=1.0)


def _last_digit(values: Floats) -> Floats:
    """The place of each number's last digit, as 0.01 for 3.25, and at most its seventh."""
    unit = np.zeros(values.shape)
    for places in range(6, -1, -1):
        unit[np.round(values, places) == values] = 10.0**-places
    return np.maximum(unit, 1e-6 * abs(values))
