"""Numbers as people and spreadsheets write them, under either decimal mark."""

import re
import string
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from dissd.data.tables.names import FULL_WIDTH
from dissd.support.types import Floats

_PLAIN_CHARACTERS = re.compile(r"[0-9eE+\-.\n]*")
_SIGNS = str.maketrans("−–’", "--'") | FULL_WIDTH
_INFINITE = re.compile(r"([+-]?)(inf|infinity|∞)", re.IGNORECASE)
_LETTERS = frozenset(string.ascii_letters) - set("iI")
"""No number starts with one of these."""
_TICKS = re.compile(r"\d\d?(,[1-9]\d?)*")

TWO_WAYS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,234, which has a different value under each decimal mark."""


def parse(labels: Sequence[str], decimal: str, thousands: str | None = None) -> Floats:
    """The value of each label, or NaN."""
    joined = "\n".join(labels)
    if decimal == "," and "." not in joined:
        joined = joined.replace(",", ".")
    elif decimal == ",":
        joined = "slow"
    if labels and _PLAIN_CHARACTERS.fullmatch(joined):
        try:
            return np.array(joined.split("\n"), np.float64)
        except ValueError:
            pass
    if labels and min(labels) >= "A" and max(labels) < "{" and "inf" not in "".join(labels).lower():
        return np.full(len(labels), np.nan)
    pattern = _pattern(decimal, thousands)
    values = [np.nan if v[:1] in _LETTERS else _value(v, pattern, decimal) for v in labels]
    return np.array(values, np.float64)


def are_ticks(labels: Sequence[str]) -> bool:
    """Whether labels such as 1, 3 and 1,3 could list the ticked options of a question."""
    if not all(map(_TICKS.fullmatch, labels)):
        return False
    lists = [label.split(",") for label in labels]
    later = {option for options in lists for option in options[1:]}
    is_distinct = all(len(set(options)) == len(options) for options in lists)
    # Halves, as in 1,5 and 2,5, are numbers.
    return is_distinct and later != {"5"} and not later.isdisjoint(v[0] for v in lists)


def _value(label: str, pattern: re.Pattern[str], decimal: str) -> float:
    if not label.isascii():
        label = label.translate(_SIGNS)
    if match := pattern.fullmatch(label):
        digits = label.replace(match["group"], "") if match["group"] else label
        return float(digits.replace(decimal, "."))
    infinite = _INFINITE.fullmatch(label)
    return float(f"{infinite[1]}inf") if infinite else np.nan


@lru_cache
def _pattern(decimal: str, thousands: str | None) -> re.Pattern[str]:
    marks = re.escape(thousands or ("," if decimal == "." else ".") + " '")
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{marks}])\d{{3}}(?:(?P=group)\d{{3}})*"
    point = re.escape(decimal)
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )
