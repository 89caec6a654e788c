"""A source's columns as the types that the queries need. What cannot be read stops the run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import ibis

from dissd.data.tables.names import fold
from dissd.extraction.source import Expr, Source, reading
from dissd.support.errors import InputError
from dissd.support.wording import counted, quoted, shorten

_NOT_ISO = "date as year-month-day, such as 2024-01-31"


def text(column: Expr) -> Expr:
    """Without padding, and a whole number without decimals."""
    kind = column.type()
    if kind.is_string():
        return column.strip().nullif("")
    if kind.is_floating() or kind.is_decimal():
        return (column == column.floor()).ifelse(
            column.floor().cast("string"), column.cast("string")
        )
    return column.cast("string")


def key(column: Expr) -> Expr:
    """A patient's id as text, in which 17 and 17.0 are one patient."""
    found = text(column)
    if not column.type().is_string():
        return found
    return found.endswith(".0").ifelse(found.re_replace(r"^(\d+)\.0$", r"\1"), found)


def whole(column: Expr) -> Expr:
    kind = column.type()
    if kind.is_integer():
        return column.cast("int64")
    if kind.is_numeric():
        return (column == column.floor()).ifelse(column.try_cast("int64"), ibis.null("int64"))
    digits = key(column)
    return digits.contains(".").ifelse(ibis.null("string"), digits).try_cast("int64")


def number(column: Expr) -> Expr:
    value = (
        column.cast("float64") if column.type().is_numeric() else text(column).try_cast("float64")
    )
    return (value.abs() < 1e100).ifelse(value, ibis.null("float64"))


def date(column: Expr) -> Expr:
    """01/02/2024 could be either of two days, so the year must come first."""
    if column.type().is_temporal():
        return column.cast("date")
    written, nothing = text(column), ibis.null("string")
    iso = ibis.cases(
        (written.re_search(r"^\d{4}[-/]\d\d?[-/]\d\d?([ T]|$)"), written.substr(0, 10)),
        (written.re_search(r"^\d{8}$"), written.re_replace(r"(\d{4})(\d\d)(\d\d)", r"\1-\2-\3")),
        else_=nothing,
    )
    return iso.try_cast("date")


_WANTED: dict[object, str] = {whole: "whole number", number: "number", date: _NOT_ISO}


@dataclass(frozen=True)
class Field:
    names: Sequence[str]
    """The column's name, and any others that it may have."""
    read: Callable[[Expr], Expr]
    is_required: bool = True


@dataclass
class Reader:
    source: Source
    notices: list[str] = field(default_factory=list)
    patients: Expr | None = None
    """Once they are known, each table's rows are checked against them."""

    def open(self, name: str, *, without: str | None = None) -> Expr | None:
        """`without` says what follows if the table is missing. None is an error."""
        table = self.source.table(name)
        if table is None and without is None:
            raise InputError(f"the source has no table '{name}'; check its folder or its schema")
        if table is None and without:
            self.notices.append(f"the source has no table '{name}', so {without}")
        return table

    def column(self, name: str, table: Expr, wanted: Field) -> str | None:
        """The table's spelling of a field."""
        for known in wanted.names:
            found = [str(column) for column in table.columns if fold(column) == known]
            if len(found) > 1:
                raise InputError(f"table '{name}' has the column '{known}' twice; remove one")
            if found:
                return found[0]
        if wanted.is_required:
            raise InputError(
                f"table '{name}' has no column '{wanted.names[0]}', only {quoted(table.columns)}; "
                "a file must have its header first, and as many cells in every line"
            )
        return None

    def typed(self, name: str, table: Expr, fields: Mapping[str, Field]) -> Expr:
        """The fields that the table has. Rows that lack a required one are counted and left out."""
        own = {k: c for k, one in fields.items() if (c := self.column(name, table, one))}
        both = table.select(
            **{k: fields[k].read(table[column]) for k, column in own.items()},
            **{f"has_{k}": _is_filled(table[column]) for k, column in own.items()},
        )
        if any(
            table[column].type().is_string() and fields[k].read is not text
            for k, column in own.items()
        ):
            with reading(f"table '{name}'"):
                both = self.source.kept(both)  # So that its text is parsed once.
        required = [k for k in own if fields[k].is_required]
        found = self._audit(name, both, list(own))
        for k, column in own.items():
            if count := found[f"unread_{k}"]:
                cells = table[column]
                wrong = table.filter(_is_filled(cells) & fields[k].read(cells).isnull())
                example = wrong[column].cast("string").min().to_pyarrow().as_py()
                raise InputError(
                    f"in table '{name}', column '{column}' has {counted(count, 'cell')} that "
                    f"cannot be read; write each {_WANTED[fields[k].read]}",
                    private=f"such as '{shorten(example, 40)}'",
                )
            if k in required and (count := found[f"empty_{k}"]):
                self.leave_out(name, count, f"with an empty '{column}'")
        if strangers := found.get("strangers"):
            if strangers == found["rows"]:
                raise InputError(f"no row of table '{name}' has a known patient; compare their ids")
            self.leave_out(name, strangers, "without a known patient")
        return both.filter(*(both[k].notnull() for k in required)).select(*own)

    def leave_out(self, name: str, rows: int, why: str) -> None:
        self.notices.append(f"left out {counted(rows, 'row')} of table '{name}' {why}")

    def _audit(self, name: str, rows: Expr, keys: list[str]) -> dict[str, int]:
        counts = {}
        if self.patients is not None and "person" in keys:
            known = self.patients.select(known=self.patients.person)
            rows = rows.left_join(known, rows.person == known.known)
            counts["strangers"] = rows.count(where=rows.person.notnull() & rows.known.isnull())
        for k in keys:
            counts[f"empty_{k}"] = rows.count(where=~rows[f"has_{k}"])
            counts[f"unread_{k}"] = rows.count(where=rows[f"has_{k}"] & rows[k].isnull())
        with reading(f"table '{name}'"):
            found = rows.aggregate(rows=rows.count(), **counts).to_pyarrow().to_pylist()[0]
        return {k: count or 0 for k, count in found.items()}


def _is_filled(column: Expr) -> Expr:
    if column.type().is_floating():
        return column.notnull() & ~column.isnan()
    return (text(column) if column.type().is_string() else column).notnull()
