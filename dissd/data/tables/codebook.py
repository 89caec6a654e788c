"""The codebook: what a study agrees about each column before any site is asked."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import tomli_w

from dissd.data.tables import limits
from dissd.data.tables.codes import is_code, read_patterns
from dissd.data.tables.names import Lookup, fold, label_of, suggestion, tidy
from dissd.support.errors import InputError
from dissd.support.toml import parse_toml
from dissd.support.types import Json
from dissd.support.wording import quoted

FORMAT = 1
TYPES = ("number", "category", "identifier", "date", "text")
_LONGEST_CAPTION = 120


@dataclass(frozen=True, kw_only=True)
class Entry:
    """The rules for one column."""

    type: str = "number"
    levels: tuple[str, ...] = ()
    reference: str | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Other labels for the levels, such as M for male."""
    missing: tuple[str, ...] = ()
    min: float | None = None
    max: float | None = None
    outside: str = "error"
    """What a value outside the range or the levels is: an `error`, or `missing`."""
    description: str = ""
    label: str = ""
    """The column's name in a report. Like `unit`, it changes no request and no number."""
    unit: str = ""

    def without_caption(self) -> "Entry":
        return replace(self, label="", unit="")

    @classmethod
    def from_json(cls, name: str, values: Any) -> "Entry":
        try:
            return cls._parse(values)
        except InputError as error:
            raise InputError(f"column '{name}': {error.message}") from None

    def to_json(self) -> Json:
        plain = Entry()
        values = {key.name: getattr(self, key.name) for key in fields(self)}
        return {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in values.items()
            if key == "type" or value != getattr(plain, key)
        }

    @classmethod
    def _parse(cls, values: Any) -> "Entry":
        _check_keys(values, [key.name for key in fields(cls)])
        levels = _labels(values.get("levels", []), "levels")
        if len(set(levels)) < len(levels) or "" in levels:
            raise InputError("'levels' must not hold a label twice, or an empty one")
        if len(levels) > limits.LEVELS:
            raise InputError(f"'levels' may hold at most {limits.LEVELS:,} labels")
        aliases, reference = values.get("aliases", {}), values.get("reference")
        if not isinstance(aliases, Mapping):
            raise InputError("'aliases' must be a table, such as { M = \"male\" }")
        is_category = levels or reference is not None
        entry = cls(
            type=_choice(values, "type", TYPES, "category" if is_category else "number"),
            levels=levels,
            reference=None if reference is None else _level(reference, levels, "reference"),
            aliases={
                _label(k, "aliases"): _level(v, levels, "aliases") for k, v in aliases.items()
            },
            missing=_labels(values.get("missing", []), "missing"),
            min=_bound(values, "min"),
            max=_bound(values, "max"),
            outside=_choice(values, "outside", ("error", "missing"), "error"),
            description=_label(values.get("description", ""), "description"),
            label=_caption(values, "label"),
            unit=_caption(values, "unit"),
        )
        entry._check()
        return entry

    def _check(self) -> None:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError("'min' is above 'max'")
        if self.type != "number" and (self.min is not None or self.max is not None):
            raise InputError("'min' and 'max' go with type = \"number\"")
        if self.type != "category" and (self.reference is not None or self.aliases):
            raise InputError("'reference' and 'aliases' go with type = \"category\"")
        if self.aliases and not self.levels:
            raise InputError("'aliases' needs 'levels'")
        gaps = set(map(fold, self.missing))
        if both := [label for label in (*self.levels, *self.aliases) if fold(label) in gaps]:
            raise InputError(f"{quoted(both)} cannot be both a level and a missing code")
        if taken := [k for k, level in self.aliases.items() if k in self.levels and k != level]:
            raise InputError(f"{quoted(taken)} cannot be both a level and another level's alias")


_PLAIN = Entry()


@dataclass(frozen=True)
class Codebook:
    """Entries by column name. Unless `partial`, they are all the columns that a study may use."""

    columns: Mapping[str, Entry]
    partial: bool = False
    codes: tuple[str, ...] = ()
    """The patterns of an extracted table's codes, which need no entries."""

    def entry(self, name: str) -> Entry | None:
        if is_code(name, self.codes):
            return self.columns.get(name, _PLAIN)
        position = self._lookup.find(name)
        return None if position is None else self._entries[position]

    def labelled(self, labels: Mapping[str, str]) -> "Codebook":
        """For a record's captions: with these labels, where a column has none of its own."""
        bare = ((name, self.columns.get(name, _PLAIN)) for name in labels)
        added = {name: replace(entry, label=entry.label or labels[name]) for name, entry in bare}
        return replace(self, columns={**self.columns, **added})

    def rules(self) -> "Codebook":
        """What the sites agree to, which is all but the labels and units."""
        return replace(self, columns={k: e.without_caption() for k, e in self.columns.items()})

    def captioned_as(self, other: "Codebook | None") -> "Codebook":
        """With another codebook's labels and units."""
        columns = dict(self.columns)
        for name, entry in self.columns.items():
            if source := other and other.entry(name):
                columns[name] = replace(entry, label=source.label, unit=source.unit)
        return replace(self, columns=columns)

    def captions(self, names: Iterable[str]) -> Json:
        """For a record: the label and the unit of those columns that have either."""
        entries = ((name, self.entry(name)) for name in names)
        return {
            name: {"label": entry.label or name, "unit": entry.unit}
            for name, entry in entries
            if entry and (entry.label or entry.unit)
        }

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(list(self.columns))

    @cached_property
    def _entries(self) -> list[Entry]:
        return list(self.columns.values())

    @classmethod
    def from_json(cls, values: Any) -> "Codebook":
        if isinstance(values, Mapping) and values.get("format") != FORMAT:
            if not isinstance(values.get("format"), int):
                raise InputError(f"it must begin with the line: format = {FORMAT}")
            raise InputError(f"this release of dissd reads format {FORMAT} only; upgrade dissd")
        _check_keys(values, ["format", "partial", "codes", "columns"])
        columns, partial = values.get("columns"), values.get("partial", False)
        if not isinstance(columns, Mapping) or not 0 < len(columns) <= limits.COLUMNS:
            raise InputError(f"it must hold from 1 to {limits.COLUMNS:,} [columns.NAME] tables")
        if not isinstance(partial, bool):
            raise InputError("'partial' must be true or false")
        entries = {tidy(str(name)): Entry.from_json(name, v) for name, v in columns.items()}
        if len(entries) < len(columns):
            raise InputError("two of its columns differ only in their spaces; remove one")
        return cls(entries, partial, read_patterns(values.get("codes", [])))

    def to_json(self) -> Json:
        columns = {name: entry.to_json() for name, entry in self.columns.items()}
        optional = {"partial": self.partial, "codes": list(self.codes)}
        return {"format": FORMAT, **{k: v for k, v in optional.items() if v}, "columns": columns}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_json())


def load_codebook(path: str | os.PathLike[str]) -> Codebook:
    try:
        return Codebook.from_json(parse_toml(Path(path).read_text(encoding="utf-8-sig")))
    except OSError as error:
        raise InputError(f"cannot read the codebook {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"the codebook {path} is not UTF-8 text; save it as UTF-8") from None
    except InputError as error:
        raise InputError(f"in the codebook {path}, {error.message}") from None
    except ValueError as error:
        raise InputError(f"the codebook {path} is not valid TOML: {error}") from None


def _check_keys(values: Any, known: list[str]) -> None:
    if not isinstance(values, Mapping):
        raise InputError(f"it must be a table with keys such as '{known[0]}'")
    for key in values:
        if key not in known:
            raise InputError(f"there is no key '{key}'; {suggestion(str(key), known)}")


def _choice(values: Mapping[str, Any], key: str, choices: Iterable[str], default: str) -> str:
    value = values.get(key, default)
    value = fold(value) if isinstance(value, str) else value
    if value not in choices:
        raise InputError(f"'{key}' must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def _label(value: Any, key: str) -> str:
    if isinstance(value, str | int):
        return tidy(str(value))
    if isinstance(value, float):
        return label_of(value)
    raise InputError(f"'{key}' takes text or numbers, not {value!r}")


def _caption(values: Mapping[str, Any], key: str) -> str:
    text = _label(values.get(key, ""), key)
    if len(text) > _LONGEST_CAPTION:
        raise InputError(f"'{key}' is over {_LONGEST_CAPTION} characters; use 'description' for it")
    return text


def _labels(values: Any, key: str) -> tuple[str, ...]:
    items = values if isinstance(values, list | tuple) else [values]
    return tuple(_label(value, key) for value in items)


def _level(value: Any, levels: tuple[str, ...], key: str) -> str:
    label = _label(value, key)
    position = Lookup(levels).find(label)
    if position is None and levels:
        raise InputError(f"'{label}' in '{key}' is not a level; {suggestion(label, levels)}")
    return label if position is None else levels[position]


def _bound(values: Mapping[str, Any], key: str) -> float | None:
    value = values.get(key)
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise InputError(f"'{key}' must be a finite number, not {value!r}")
    return value
