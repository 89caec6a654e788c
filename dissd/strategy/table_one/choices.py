"""What a user may choose about a Table 1."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from dissd.data.tables.names import tidy
from dissd.numerics.suppression import LEAST_CELL
from dissd.support.errors import InputError
from dissd.support.settings_file import Section
from dissd.support.types import Json


@dataclass(frozen=True, kw_only=True)
class Choices:
    by: str | None = None
    columns: tuple[str, ...] = ()
    """Empty is all that can be described."""
    exclude: tuple[str, ...] = ()
    complete: bool = False
    weights: str | None = None
    least_cell: int = LEAST_CELL

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field.name, getattr(self, field.name)))
        if self.columns and self.exclude:
            raise InputError("give either the columns to describe or those to exclude, not both")

    def to_json(self) -> Json:
        """The choices that were made, as a study file holds them."""
        given = {k: v for k, v in vars(self).items() if v != getattr(Choices, k)}
        return {key: list(v) if isinstance(v, tuple) else v for key, v in given.items()}


KEYS = tuple(field.name for field in fields(Choices))


def wanted_table(flags: Json) -> Choices | None:
    """From the flags of a command that writes a study's file."""
    return Choices(**{key: flags[key] for key in KEYS if key in flags}) if flags else None


def read_choices(section: Section) -> Json:
    given = {key: section.values[key] for key in KEYS if key in section.values}
    for key, value in given.items():
        with section.about(key):
            _checked(key, value, "it")
    return Choices(**given).to_json()


def _checked(name: str, value: Any, called: str = "") -> Any:
    if value is None:
        return getattr(Choices, name)
    match name:
        case "by" | "weights" if isinstance(value, str) and tidy(value):
            return tidy(value)
        case "complete" if isinstance(value, bool):
            return value
        case "least_cell" if isinstance(value, Integral) and value is not True and int(value) >= 1:
            return int(value)
        case "columns" | "exclude" if isinstance(value, Iterable) and not isinstance(
            value, Mapping
        ):
            names = [value] if isinstance(value, str) else list(value)
            if all(isinstance(item, str) for item in names):
                return tuple(map(tidy, names))
    wanted = {
        "by": "the name of one column",
        "weights": "the name of one column",
        "complete": "true or false",
        "least_cell": "a whole number of 1 or more",
    }.get(name, "a list of names")
    raise InputError(f"{called or '--' + name.replace('_', '-')} must be {wanted}, not {value!r}")
