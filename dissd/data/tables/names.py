"""Matching names and labels across exports."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from dissd.support.errors import InputError
from dissd.support.wording import quoted

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""East Asian keyboards' wide forms of the ASCII characters."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_CODE = re.compile(r"(?:\b[a-z])?\d+")
_TRUTH = {"false": 0.0, "true": 1.0}


def tidy(text: str) -> str:
    """The text without padding or invisible marks, with single spaces and composed accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """What two spellings of one name have in common."""
    text = tidy(text)
    return (text if text.isascii() else text.translate(FULL_WIDTH)).casefold()


def label_of(number: float) -> str:
    """A number as a level's name."""
    number = float(number)
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)


def number_of(label: str) -> float | None:
    """The number that a level's name stands for, if any."""
    key = fold(label)
    return float(key) if _NUMBER.fullmatch(key) else _TRUTH.get(key)


def level_key(label: str) -> float | str:
    """What two sites' labels for one level have in common."""
    number = number_of(label)
    return fold(label) if number is None else number


@lru_cache(maxsize=16)
def numbered(count: int) -> tuple[str, ...]:
    """The names of an array's columns."""
    return tuple(f"x{j}" for j in range(count))


class Lookup:
    """Finds a name as written or, where only one fits, without regard to case or padding."""

    def __init__(self, names: Sequence[str]) -> None:
        self._exact = {name: position for position, name in enumerate(names)}
        self._folded: dict[str, list[int]] | None = None

    def matches(self, name: str) -> list[int]:
        if name in self._exact:
            return [self._exact[name]]
        if self._folded is None:
            folded: dict[str, list[int]] = {}
            for known, position in self._exact.items():
                folded.setdefault(fold(known), []).append(position)
            self._folded = folded
        return self._folded.get(fold(name), [])

    def find(self, name: str) -> int | None:
        found = self.matches(name)
        return found[0] if len(found) == 1 else None


def closest(name: str, known: Iterable[str]) -> str | None:
    by_key = {fold(item): item for item in known}
    close = difflib.get_close_matches(fold(name), by_key, n=1)
    return by_key[close[0]] if close else None


def are_two_codes(name: str, other: str) -> bool:
    """Whether they differ as dx_011 does from dx_084 or dx_E11 from dx_I11, which is no slip."""
    first, second = (_CODE.findall(fold(text).replace("_", " ")) for text in (name, other))
    return bool(first and second) and "".join(first) != "".join(second)


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message about a name that was not found."""
    names = list(known)
    close = closest(name, names)
    if close is not None:
        return f"did you mean '{close}'?"
    return f"choose from {quoted(names)}" if names else "check the spelling"


def choose(wanted: str, names: Sequence[str], noun: str) -> int:
    """The position of a file's sheet or data set, given by name or by number."""
    position = Lookup(names).find(wanted)
    if position is None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        position = int(wanted) - 1
    if position is None:
        raise InputError(f"it has no {noun} '{wanted}'; {suggestion(wanted, names)}")
    return position
