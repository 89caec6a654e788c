"""Reading the TOML files of a deployment. A mistake names the file, the key and the remedy."""

import difflib
import math
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from dissd.support.errors import InputError
from dissd.support.files import read_text
from dissd.support.toml import parse_toml
from dissd.support.types import Json

FORMAT = 1

T = TypeVar("T")

_WANTED: dict[type, str] = {
    str: "text in quotes",
    bool: "true or false",
    int: "a whole number of 0 or more",
    float: "a number of 0 or more",
    tuple: 'a list of texts, such as ["a", "b"]',
    dict: "a table, under a heading in square brackets",
}


class SettingError(InputError):
    """A mistake whose message already says where it is."""


@dataclass(frozen=True)
class Section:
    file: Path
    values: Json
    prefix: str = ""

    def names(self) -> list[str]:
        return list(self.values)

    def error(self, key: str, problem: str) -> SettingError:
        return SettingError(f"in {self.file}, '{self.prefix}{key}': {problem}")

    @contextmanager
    def about(self, key: str) -> Iterator[None]:
        """Blame a key for whatever goes wrong in using its value."""
        try:
            yield
        except SettingError:
            raise
        except InputError as error:
            raise self.error(key, str(error)) from None

    def get(self, key: str, kind: type[T]) -> T | None:
        value: Any = self.values.get(key)
        if kind is tuple and isinstance(value, list) and all(isinstance(v, str) for v in value):
            value = tuple(value)
        if kind is float and type(value) is int:
            value = float(value)
        is_negative = type(value) in (int, float) and not 0 <= value < math.inf
        if value is not None and (type(value) is not kind or is_negative):
            raise self.error(key, f"it must be {_WANTED[kind]}, not {self.values[key]!r}")
        found: T | None = value
        return found

    def need(self, key: str, kind: type[T], remedy: str = "") -> T:
        value = self.get(key, kind)
        if value is None:
            raise self.error(key, f"it is missing; {remedy or 'add it as ' + _WANTED[kind]}")
        return value

    def path(self, key: str) -> Path | None:
        """A path, which counts from the file's own folder."""
        value = self.get(key, str)
        if value is not None and (not value or "\0" in value):
            raise self.error(key, "it must be the path of a file")
        return None if value is None else self.file.parent / os.path.expanduser(value)

    def need_path(self, key: str, what: str) -> Path:
        path = self.path(key)
        if path is None:
            raise self.error(key, f"it is missing; set it to the path of {what}")
        return path

    def section(self, key: str, known: Collection[str] | None) -> "Section":
        inner = Section(self.file, self.get(key, dict) or {}, f"{self.prefix}{key}.")
        inner.check_names(known)
        return inner

    def check_names(self, known: Collection[str] | None) -> None:
        for name in self.values:
            if known is not None and name not in known:
                close = difflib.get_close_matches(name, known, n=1, cutoff=0.7)
                hint = f"did you mean '{close[0]}'?" if close else f"use {', '.join(known)}"
                raise self.error(name, f"there is no such key here; {hint}")


def open_settings(path: Path, known: Collection[str]) -> Section:
    text = read_text(path)
    try:
        values = parse_toml(text)
    except ValueError as error:
        is_backslash = "Unescaped" in str(error) or "hex value" in str(error)
        hint = "; write paths with / or in 'single quotes'" if is_backslash else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    file = Section(path, values)
    if file.need("format", int, f"begin the file with the line: format = {FORMAT}") != FORMAT:
        raise file.error("format", f"this release reads format {FORMAT} only; upgrade dissd")
    file.check_names(("format", *known))
    return file
