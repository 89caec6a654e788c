"""One site's cells, whatever file or array they came from."""

import hashlib
import io
import json
import zipfile
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dissd.data.tables import limits
from dissd.data.tables.codes import CodedLookup, Codes
from dissd.data.tables.column import PROBLEMS, UNUSABLE, Column, Kind
from dissd.data.tables.names import Lookup, fold, suggestion
from dissd.data.tables.storage import (
    Nonzeros,
    Numbers,
    SparseRows,
    column_of,
    side_by_side,
    sparse_rows,
)
from dissd.support.errors import InputError
from dissd.support.types import AnyArray, Floats, Json
from dissd.support.wording import counted, quoted

_FORMAT = 1
_SPARSE_KEYS = ("data", "indices", "indptr")


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Numeric columns lie side by side in `numbers`, so that thousands cost no more than one."""

    columns: tuple[str, ...]
    numbers: Numbers
    number_names: tuple[str, ...]
    others: Mapping[str, Column] = field(default_factory=dict)
    """The other columns, and those numeric ones whose spelling may matter as a label."""
    source: str = ""
    notes: tuple[str, ...] = ()
    """Decisions made while reading. They hold no patient's value."""
    outcome: str | None = None
    lines: AnyArray | None = None
    """Each row's line in its file."""
    codes: Codes = field(default_factory=Codes)

    def __len__(self) -> int:
        return len(self.numbers)

    def __repr__(self) -> str:
        return f"<Table {self.source!r}: {len(self)} rows, {len(self.columns)} columns>"

    @classmethod
    def from_columns(
        cls, columns: Mapping[str, Column | Nonzeros], rows: int, **details: Any
    ) -> "Table":
        numeric: dict[str, Floats | Nonzeros] = {}
        others = {}
        for name, column in columns.items():
            if isinstance(column, Nonzeros):
                numeric[name] = column
                continue
            if column.kind is Kind.NUMBER:
                numeric[name] = column.values
            if column.kind is not Kind.NUMBER or column.codes is not None:
                others[name] = column
        numbers = side_by_side(list(numeric.values()), rows)
        return cls(tuple(columns), numbers, tuple(numeric), others, **details)

    @cached_property
    def _by_column(self) -> Any:
        return self.numbers.tocsc() if isinstance(self.numbers, SparseRows) else None

    @cached_property
    def lookup(self) -> Lookup:
        return (
            CodedLookup(self.columns, self.codes) if self.codes.patterns else Lookup(self.columns)
        )

    @cached_property
    def plain_columns(self) -> tuple[str, ...]:
        """All but the codes, whose very names tell of patients."""
        if not self.codes.patterns:
            return self.columns
        return tuple(name for name in self.columns if name not in self.codes)

    @cached_property
    def positions(self) -> dict[str, int]:
        """Where each numeric column lies in `numbers`."""
        return {name: position for position, name in enumerate(self.number_names)}

    def find(self, name: str) -> str:
        """This table's spelling of a column's name."""
        if name in self.codes:
            return name
        found = [self.columns[position] for position in self.lookup.matches(name)]
        if not found:
            raise InputError(f"there is no column '{name}'; {suggestion(name, self.plain_columns)}")
        if len(found) > 1:
            raise InputError(f"'{name}' could be any of the columns {quoted(found)}; rename one")
        return found[0]

    def column(self, name: str) -> Column:
        name = self.find(name)
        if name in self.others:
            return self.others[name]
        if name not in self.positions:  # A code that nobody here has.
            return Column(Kind.NUMBER, np.zeros(len(self)))
        if self._by_column is not None:
            return Column(Kind.NUMBER, column_of(self._by_column, self.positions[name]))
        return Column(Kind.NUMBER, self.numbers[:, self.positions[name]])

    def place(self, row: int) -> str:
        """Where the table's owner finds a row."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{where} of {self.source}" if self.source else where

    def split(self, column: str) -> dict[str, "Table"]:
        """One table for each label in a column, without that column or the rows that lack one."""
        name = self.find(column)
        sites = self.column(name)
        if sites.kind in UNUSABLE:
            raise InputError(f"column '{name}' {PROBLEMS[sites.kind]}")
        codes, labels = sites.as_labels()
        if (codes < 0).any():
            if (codes < 0).all():
                raise InputError(f"the site column '{name}' is empty; give the rows a site")
            rows = counted(int((codes < 0).sum()), "row")
            note = f"the study leaves out {rows} in which the site column '{name}' is empty"
            placed = self.take(np.flatnonzero(codes >= 0))
            return replace(placed, notes=(*self.notes, note)).split(name)
        first: dict[str, int] = {}
        merged = np.array([first.setdefault(fold(label), k) for k, label in enumerate(labels)], int)
        order = np.argsort(merged[codes], kind="stable")
        found, starts = np.unique(merged[codes][order], return_index=True)
        rest = self._without({name})
        parts = zip(found, np.split(order, starts[1:]), strict=False)
        return dict(sorted((labels[code], rest.take(rows)) for code, rows in parts))

    def only(self, wanted: Container[str]) -> "Table":
        """With these columns and patterns of codes, which are given folded."""
        codes = replace(self.codes, patterns=tuple(p for p in self.codes.patterns if p in wanted))
        gone = {name for name in self.columns if fold(name) not in wanted and name not in codes}
        return replace(self._without(gone), codes=codes if codes.patterns else Codes())

    def to_bytes(self) -> bytes:
        """The table for a site's process. It is not meant for storage."""
        header, arrays = self._contents()
        header |= {"source": self.source, "notes": self.notes}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        if self.lines is not None:
            arrays["lines"] = self.lines
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Table":
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
                return cls._from_contents(json.loads(arrays["header"].tobytes()), arrays)
        except (ValueError, KeyError, TypeError, OSError, EOFError, zipfile.BadZipFile) as error:
            raise InputError("these bytes are not a table from this release of dissd") from error

    def digest(self) -> str:
        """The SHA-256 of the names and cells, whatever the file was called."""
        header, arrays = self._contents()
        digest = hashlib.sha256(json.dumps([len(self), header]).encode())
        if isinstance(self.numbers, SparseRows) and np.prod(self.numbers.shape) <= limits.CELLS:
            # A table that could be held either way has one digest.
            for key in _SPARSE_KEYS:
                del arrays[key]
            step = max(1, 1_000_000 // max(1, len(self.number_names)))
            for start in range(0, len(self), step):
                part = self.numbers[start : start + step].toarray()
                digest.update(np.where(np.isnan(part), np.nan, part).tobytes())
        for array in arrays.values():
            # NaN has many bit patterns.
            same = np.where(np.isnan(array), np.nan, array) if array.dtype.kind == "f" else array
            digest.update(same.tobytes())
        return digest.hexdigest()

    def _without(self, names: set[str]) -> "Table":
        kept = [j for j, known in enumerate(self.number_names) if known not in names]
        return replace(
            self,
            columns=tuple(known for known in self.columns if known not in names),
            numbers=self.numbers[:, kept] if len(kept) < len(self.positions) else self.numbers,
            number_names=tuple(self.number_names[j] for j in kept),
            others={known: column for known, column in self.others.items() if known not in names},
        )

    def take(self, rows: AnyArray) -> "Table":
        part = self.numbers[rows]
        return replace(
            self,
            numbers=part if isinstance(part, SparseRows) else np.ascontiguousarray(part),
            others={name: column.take(rows) for name, column in self.others.items()},
            lines=rows + 1 if self.lines is None else self.lines[rows],
        )

    def _contents(self) -> tuple[Json, dict[str, AnyArray]]:
        arrays: dict[str, AnyArray]
        if isinstance(self.numbers, SparseRows):
            arrays = {key: getattr(self.numbers, key) for key in _SPARSE_KEYS}
        else:
            arrays = {"numbers": self.numbers}
        for k, column in enumerate(self.others.values()):
            arrays[f"values{k}"] = column.values
            if column.codes is not None:
                arrays[f"codes{k}"] = column.codes.astype(np.int32)
        header = {
            "format": _FORMAT,
            "columns": self.columns,
            "numbers": self.number_names,
            "others": [[name, c.kind, c.labels, c.ordered] for name, c in self.others.items()],
            "outcome": self.outcome,
            **({"codes": self.codes.to_text()} if self.codes.patterns else {}),
        }
        return header, arrays

    @classmethod
    def _from_contents(cls, header: Json, arrays: Mapping[str, AnyArray]) -> "Table":
        if header["format"] != _FORMAT:
            raise ValueError("another format")
        others = {
            name: Column(
                Kind(kind), arrays[f"values{k}"], arrays.get(f"codes{k}"), tuple(labels), ordered
            )
            for k, (name, kind, labels, ordered) in enumerate(header["others"])
        }
        numbers: Numbers
        if "numbers" in arrays:
            numbers = arrays["numbers"]
        else:
            parts = tuple(arrays[key] for key in _SPARSE_KEYS)
            numbers = sparse_rows(SparseRows(parts, (len(parts[2]) - 1, len(header["numbers"]))))
        return cls(
            tuple(header["columns"]),
            numbers,
            tuple(header["numbers"]),
            others,
            header["source"],
            tuple(header["notes"]),
            header["outcome"],
            arrays.get("lines"),
            Codes.from_text(header.get("codes")),
        )


def reading_notices(tables: Iterable[Table]) -> tuple[str, ...]:
    notes = (
        f"in {table.source}, {note}" if table.source else note
        for table in tables
        for note in table.notes
    )
    return tuple(dict.fromkeys(notes))


def numbered_lines(noun: str, numbers: Iterable[int], most: int = 4) -> str:
    """Such as `lines 5, 9 and 12`."""
    items = [str(number) for number in numbers]
    if len(items) > most:
        items[most:] = [f"{len(items) - most:,} more"]
    if len(items) == 1:
        return f"{noun} {items[0]}"
    return f"{noun}s {', '.join(items[:-1])} and {items[-1]}"
