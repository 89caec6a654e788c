"""The choices that settle how a file is read."""

import codecs
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dissd.data.tables.codebook import Codebook, load_codebook
from dissd.data.tables.names import label_of, suggestion, tidy
from dissd.support.errors import InputError
from dissd.support.settings_file import Section
from dissd.support.types import Json

_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "point": "."}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """None leaves a choice to the file. Names mirror the options of the command line."""

    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    """The line that holds the columns' names, counted from 1."""
    missing: tuple[str, ...] = ()
    """Cells that are gaps in every column."""
    not_missing: tuple[str, ...] = ()
    """Markers, such as NA, that are levels where they stand among text."""
    summary_rows: str | None = None
    """For rows that may hold totals or means: `skip` or `keep`."""
    codebook: Codebook | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            object.__setattr__(self, field.name, _checked(field.name, value, field.default))
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands must differ")
        if {v.casefold() for v in self.missing} & {v.casefold() for v in self.not_missing}:
            raise InputError("--missing and --not-missing name the same marker; drop one")

    @classmethod
    def keys(cls) -> tuple[str, ...]:
        return tuple(field.name for field in fields(cls))

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Reading":
        """From keywords or a file's keys. `codebook` may be a path."""
        known = cls.keys()
        for name in values:
            if name not in known:
                raise InputError(f"there is no reading option '{name}'; {suggestion(name, known)}")
        return cls(**values)

    def to_json(self) -> Json:
        """The choices that were made. A result's design already holds the codebook's rules."""
        values = {key: getattr(self, key) for key in self.keys() if key != "codebook"}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in values.items() if v}

    @property
    def decimal_mark(self) -> str | None:
        """The mark that was given, or that the thousands mark implies."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")


def read_reading(file: Section) -> Reading:
    """The `[reading]` table of a study's or a site's file."""
    section = file.section("reading", Reading.keys())
    values = section.values | {"codebook": section.path("codebook")}
    for key, value in values.items():
        with section.about(key):
            Reading.from_mapping({key: value})
    with file.about("reading"):
        return Reading.from_mapping(values)


def _checked(name: str, value: Any, default: Any) -> Any:
    if value is None:
        return default
    if name in ("separator", "decimal", "thousands") and isinstance(value, str):
        value = _WORDS.get(value.lower(), value)
    match name, value:
        case "separator", str() if len(value) == 1 and value not in '"\r\n\0':
            return value
        case ("decimal", "." | ",") | ("thousands", "." | "," | " " | "'"):
            return value
        case "encoding", str() if _is_encoding(value):
            return value
        case "summary_rows", "skip" | "keep":
            return value
        case "sheet", str() | int():
            return str(value)
        case "header_row", int() if value >= 1 and value is not True:
            return value
        case (("missing" | "not_missing"), _):
            items = value if isinstance(value, list | tuple | set) else [value]
            items = [float(str(v)) if isinstance(v, np.floating) else v for v in items]
            if all(isinstance(item, str | int | float) for item in items):
                return tuple(label_of(v) if isinstance(v, float) else tidy(str(v)) for v in items)
        case "codebook", Codebook():
            return value
        case "codebook", str() | os.PathLike():
            return load_codebook(value)
        case "codebook", Mapping():
            return Codebook.from_json(value)
    wanted = {
        "separator": "one character, or the word tab or space",
        "decimal": "a point or a comma",
        "thousands": "a point, a comma, an apostrophe or the word space",
        "encoding": "an encoding such as utf-8 or cp1252",
        "sheet": "a sheet's name or number",
        "header_row": "a line number of 1 or more",
        "summary_rows": "skip or keep",
        "codebook": "the path of a codebook",
    }.get(name, "a list of markers")
    raise InputError(f"--{name.replace('_', '-')} must be {wanted}, not {value!r}")


def _is_encoding(name: str) -> bool:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        return False
    return True
