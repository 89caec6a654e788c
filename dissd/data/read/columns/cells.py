"""From written cells to typed columns. What a cell means is decided from the whole file."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dissd.data.read.columns import numerals
from dissd.data.read.columns.decimals import restored
from dissd.data.read.columns.kinds import kind_of_numbers, kind_of_text
from dissd.data.read.options import Reading
from dissd.data.tables.codebook import Entry
from dissd.data.tables.column import GAP_MARKERS, UNUSABLE, Column, Kind
from dissd.data.tables.conform import blank
from dissd.data.tables.names import fold, number_of, tidy
from dissd.data.tables.storage import Nonzeros
from dissd.support.types import AnyArray, Floats
from dissd.support.wording import listed, quoted

_TIDY = bytes([10, *range(33, 127)])
_ODD_SPELLING = re.compile(r"\.\d*0$|^\+|\d{16}|[,eE]", re.MULTILINE)
_LONG = 200
SITES = 5_000
"""A numeric column with more distinct values than this is not a list of sites."""


@dataclass
class Cells:
    """A column's distinct labels, and each row's position among them or -1."""

    codes: AnyArray
    labels: list[str]

    @classmethod
    def of(cls, written: Sequence[str]) -> "Cells":
        codes, distinct = pd.factorize(np.array(written, object))
        return cls.tidied(codes.astype(np.int32), distinct.tolist())

    @classmethod
    def tidied(cls, codes: AnyArray, distinct: list[str]) -> "Cells":
        cells = cls(codes, distinct)
        joined = "\n".join(cells.labels)
        is_untidy = not joined.isascii() or joined.encode().translate(None, _TIDY)
        if is_untidy or joined.count("\n") >= len(cells.labels):
            return cells.relabel([tidy(label) for label in cells.labels])
        return cells.relabel(cells.labels) if "" in cells.labels else cells

    def relabel(self, labels: Sequence[str]) -> "Cells":
        """Equal labels become one, and empty ones become gaps."""
        merged, distinct = pd.factorize(np.array([label or None for label in labels], object))
        return Cells(np.append(merged, -1).astype(np.int32)[self.codes], distinct.tolist())

    def without(self, gaps: Iterable[str]) -> "Cells":
        gone = set(gaps)
        return self.relabel(["" if v in gone else v for v in self.labels]) if gone else self

    def spread(self, values: Floats) -> Floats:
        """From one value for each label to one for each row."""
        return np.asarray(np.append(values, np.nan)[self.codes])


@dataclass
class _Draft:
    """A column that waits for what the other columns show."""

    cells: Cells
    point: Floats
    comma: Floats
    """The labels' values under each decimal mark."""
    markers: list[str]
    entry: Entry | None
    gaps: tuple[str, ...]
    are_ticks: bool = False

    def is_numeric(self, values: Floats) -> bool:
        return int(np.isnan(values).sum()) == len(self.markers)


@dataclass
class Interpreter:
    """Takes a file's columns one by one, then types them all."""

    reading: Reading
    usual_decimal: str | None = "."
    """The mark to assume for 1.234 when the file gives no evidence. None refuses."""
    typed_gaps: bool = False
    """Whether the source has a missing value of its own, so that text is never a gap."""
    notes: list[str] = field(default_factory=list)
    _columns: dict[str, Column | Nonzeros | _Draft] = field(default_factory=dict)
    _marks: set[str] = field(default_factory=set)
    _gap_forms: set[str] = field(default_factory=set)
    _declared_text: list[str] = field(default_factory=list)
    _remarks: dict[str, list[str]] = field(default_factory=dict)
    _measured: dict[str, Floats] = field(default_factory=dict)
    is_wide: bool = False
    relied_on_others: bool = False
    """Whether some column was read in the light of the other columns."""

    def afresh(self) -> "Interpreter":
        """One with the same settings and notes, and no columns."""
        return Interpreter(self.reading, self.usual_decimal, self.typed_gaps, list(self.notes))

    def gaps_of(self, name: str) -> tuple[str, ...]:
        return gap_codes(self.reading, self.entry_of(name))

    def entry_of(self, name: str) -> Entry | None:
        return self.reading.codebook.entry(name) if self.reading.codebook else None

    def add_column(self, name: str, column: Column) -> None:
        self._columns[name] = compacted(settle(name, column, self.reading))

    def add_cells(self, name: str, cells: Cells) -> None:
        entry, gaps = self.entry_of(name), self.gaps_of(name)
        has_empty = bool((cells.codes < 0).any())
        if keys := set(map(fold, gaps)):
            cells = cells.without(label for label in cells.labels if label.casefold() in keys)
        labels, joined = cells.labels, "\n".join(cells.labels)
        point = comma = numerals.parse(labels, ".", self.reading.thousands)
        if "," in joined or ("." in joined and self._could_be_comma(labels, point)):
            comma = numerals.parse(labels, ",", self.reading.thousands)
        elif "." in joined:
            comma = np.full(len(labels), np.nan)
        strays = itertools.compress(labels, np.isnan(point).tolist())
        markers = [label for label in strays if label.casefold() in GAP_MARKERS]
        draft = _Draft(cells, point, comma, markers, entry, gaps)
        fits = {mark for mark, v in ((".", point), (",", comma)) if draft.is_numeric(v)}
        if fits == {","} and self.reading.decimal_mark is None:
            draft.are_ticks = numerals.are_ticks([v for v in labels if v not in markers])
        if len(fits) == 1 and not draft.are_ticks:
            self._marks |= fits
        if fits:
            self._gap_forms |= {marker.casefold() for marker in markers}
        if has_empty and labels:
            self._gap_forms.add("")
        settled = fits == {"."} and self.reading.decimal_mark != "," and not markers
        settled |= len(fits) == 2 and not markers and np.array_equal(point, comma)
        # Finishing a plain column at once frees its labels.
        self._columns[name] = (
            self._compacted(self._numbers(name, draft, point)) if settled else draft
        )

    def add_measurements(self, name: str, values: Floats, examples: list[str]) -> None:
        """Numbers parsed elsewhere, with one cell for each way of writing them or a gap."""
        self.add_cells(name, Cells.of(examples))
        self._measured[name] = values

    def add_text(self, name: str, cells: Cells) -> None:
        """Cells that their source declares to be text."""
        self.add_cells(name, cells)
        self._declared_text.append(name)

    def finish(self) -> dict[str, Column | Nonzeros]:
        columns = {
            name: self._compacted(self._finish(name, column))
            if isinstance(column, _Draft)
            else column
            for name, column in self._columns.items()
        }
        for name, values in self._measured.items():
            columns[name] = blank(Column(Kind.NUMBER, restored(values)), self.gaps_of(name))
        for name in self._declared_text:
            if isinstance(column := columns[name], Nonzeros) or column.kind is Kind.NUMBER:
                self.remark("the text in {} is read as numbers; for levels, use C(...)", name)
        for remark, names in self._remarks.items():
            self.notes.append(remark.replace("{}", listed("column", names, 3)))
        return columns

    def _compacted(self, column: Column) -> Column | Nonzeros:
        # Among many columns, one of 0.0 and 1.0 is a code, and no list of sites.
        is_code = (
            self.is_wide and column.kind is Kind.NUMBER and set(column.labels) == {"0.0", "1.0"}
        )
        return compacted(Column(Kind.NUMBER, column.values) if is_code else column)

    def _could_be_comma(self, labels: list[str], point: Floats) -> bool:
        """False where a point is plainly the decimal mark, which spares a slow second parse."""
        if self.reading.decimal_mark == "," or np.isnan(point).any():
            return True
        return all("." not in label or numerals.TWO_WAYS.fullmatch(label) for label in labels)

    def _finish(self, name: str, draft: _Draft) -> Column:
        readings = {".": draft.point, ",": draft.comma}
        given = self.reading.decimal_mark
        marks = [m for m, v in readings.items() if draft.is_numeric(v) and given in (None, m)]
        if not marks:
            likelier = min(readings, key=lambda mark: int(np.isnan(readings[mark]).sum()))
            return self._text(name, draft, readings[given or likelier])
        differ = not np.array_equal(draft.point, draft.comma, equal_nan=True)
        mark = marks[0] if len(marks) == 1 or not differ else self._decide(draft)
        if mark is None or draft.are_ticks:
            unread = np.where(draft.point == draft.comma, draft.point, np.nan)
            return self._numbers(name, draft, unread, Kind.UNCLEAR_NUMBER)
        if differ and given is None:
            joined = "".join(draft.cells.labels)
            if mark == "," and "," in joined:
                self.remark("the comma is read as the decimal mark in {}", name)
            elif mark == "," or "," in joined:
                other = "point" if mark == "," else "comma"
                self.remark(f"the {other} is read as a thousands mark in {{}}", name)
        return self._numbers(name, draft, readings[mark])

    def _decide(self, draft: _Draft) -> str | None:
        self.relied_on_others = True
        if len(self._marks) == 1:
            return next(iter(self._marks))
        has_comma = any("," in label for label in draft.cells.labels)
        return None if has_comma or self._marks else self.usual_decimal

    def _numbers(
        self, name: str, draft: _Draft, values: Floats, kind: Kind | None = None
    ) -> Column:
        cells, spread = draft.cells.without(draft.markers), draft.cells.spread(restored(values))
        declared = {*self.reading.not_missing, *(draft.entry.levels if draft.entry else ())}
        if set(map(fold, draft.markers)) & set(map(fold, declared)) and (
            not cells.labels or (draft.entry and draft.entry.type == "category")
        ):
            return self._text(name, draft, values)
        if draft.markers:
            self.remark(f"{quoted(sorted(draft.markers))} is read as a gap in {{}}", name)
        column = blank(Column(Kind.NUMBER, spread, cells.codes, tuple(cells.labels)), draft.gaps)
        written = "\n".join(column.labels)
        kind = kind or _declared(draft.entry, True) or kind_of_numbers(name, column.values, written)
        if kind is Kind.EMPTY or (kind is Kind.NUMBER and not _spelling_matters(column, written)):
            return Column(kind, column.values)
        return replace(column, kind=kind)

    def _text(self, name: str, draft: _Draft, values: Floats) -> Column:
        cells = draft.cells
        if len(cells.labels) <= 8 and all(
            fold(label) in ("true", "false", *GAP_MARKERS) for label in cells.labels
        ):
            truth = np.array([number_of(label) for label in cells.labels], np.float64)
        else:
            truth = None
        column = Column(Kind.CATEGORY, cells.spread(values), cells.codes, tuple(cells.labels))
        column = blank(column, draft.gaps)
        kind = _declared(draft.entry, False) or kind_of_text(name, blank(column, draft.markers))
        if truth is not None:
            column = replace(column, values=cells.spread(truth))
        for marker in draft.markers:
            is_gap = kind is not Kind.CATEGORY or self._is_gap(name, marker, draft.entry)
            if is_gap is None:
                return replace(column, kind=Kind.UNCLEAR_GAP)
            column = blank(column, [marker]) if is_gap else column
        has_numbers = not np.isnan(column.values).all()
        if kind is Kind.CATEGORY and draft.entry is None and truth is None and has_numbers:
            self.remark("the numbers and text in {} are read as levels", name)
        return replace(column, kind=kind)

    def _is_gap(self, name: str, marker: str, entry: Entry | None) -> bool | None:
        """A marker among text is a gap if the file writes its gaps that way, and only that way."""
        key = marker.casefold()
        levels = (*entry.levels, *entry.aliases) if entry else ()
        if key in map(fold, (*self.reading.not_missing, *levels)):
            return False
        self.relied_on_others = True
        if self.typed_gaps and key not in self._gap_forms and not levels:
            self.remark(f"'{marker}' is a level in {{}}; for a gap, use --missing {marker}", name)
            return False
        if levels or (key in self._gap_forms and "" not in self._gap_forms):
            self.remark(f"'{marker}' is read as a gap in {{}}", name)
            return True
        if key != "na" or key in self._gap_forms or not self._gap_forms:
            return None
        self.remark(
            f"'{marker}' is read as a level in {{}}, since the file writes its gaps otherwise; "
            f"if it is a gap, use --missing {marker}",
            name,
        )
        return False

    def remark(self, remark: str, name: str) -> None:
        """A note, in which {} stands for all the columns that get it."""
        self._remarks.setdefault(remark, []).append(name)


def compacted(column: Column) -> Column | Nonzeros:
    """A long column of plain numbers without its zeros, if it is mostly those."""
    values = column.values
    if column.kind is not Kind.NUMBER or column.codes is not None or len(values) < _LONG:
        return column
    return Nonzeros.of(values) if 4 * np.count_nonzero(values[:_LONG]) < _LONG else column


def expanded(column: Column | Nonzeros) -> Column:
    return Column(Kind.NUMBER, column.dense()) if isinstance(column, Nonzeros) else column


def gap_codes(reading: Reading, entry: Entry | None) -> tuple[str, ...]:
    """A column's missing codes. A level in the codebook outranks --missing."""
    if entry is None:
        return reading.missing
    levels = set(map(fold, entry.levels))
    return (*(code for code in reading.missing if fold(code) not in levels), *entry.missing)


def settle(name: str, column: Column, reading: Reading) -> Column:
    """A column that came with a type, under the missing codes and the codebook."""
    entry = reading.codebook.entry(name) if reading.codebook else None
    blanked = blank(column, gap_codes(reading, entry))
    all_numbers = bool((blanked.missing | ~np.isnan(blanked.values)).all())
    if column.kind in UNUSABLE:
        return column
    if blanked is not column and column.kind is Kind.MIXED and all_numbers:
        blanked = Column(Kind.NUMBER, blanked.values)
    return replace(blanked, kind=_declared(entry, all_numbers) or blanked.kind)


def _declared(entry: Entry | None, all_numbers: bool) -> Kind | None:
    if entry is None:
        return None
    return Kind.MIXED if entry.type == "number" and not all_numbers else Kind(entry.type)


def _spelling_matters(column: Column, written: str) -> bool:
    """Whether labels such as 1.10 should be kept, in case the column names the sites."""
    count = len(column.labels)
    if count > SITES:
        return False
    repeats = count <= max(20, 0.8 * len(column.values))
    may_name_sites = repeats or len(np.unique(column.values[~column.missing])) < count
    return may_name_sites and bool(_ODD_SPELLING.search(written))
