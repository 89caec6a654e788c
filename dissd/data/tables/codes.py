"""Which columns of an extracted table are codes. A code that a table lacks is 0 in every row."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from dissd.data.tables.names import Lookup
from dissd.support.errors import InputError

FORMAT = 1
KEY = "dissd.codes"
"""In a DataFrame's `attrs`, which a Parquet file keeps."""
LONGEST_CODE = 60
"""The bytes of a code column's name."""
_PATTERN = re.compile(r"[a-z]+_\*_\d+")


@dataclass(frozen=True)
class Codes:
    patterns: tuple[str, ...] = ()
    """Such as `condition_*_365`."""
    recipe: str = ""
    """The digest of the recipe that made the table."""
    labels: Mapping[str, str] = field(default_factory=dict)

    def __contains__(self, name: str) -> bool:
        return is_code(name, self.patterns)

    def to_text(self) -> str:
        return json.dumps({"format": FORMAT, **vars(self)}, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: Any) -> "Codes":
        """None is a table without codes."""
        if text is None:
            return cls()
        try:
            values = json.loads(text)
            if values["format"] != FORMAT:
                raise InputError(f"this release reads codes of format {FORMAT} only; upgrade dissd")
            labels = {str(name): str(label) for name, label in values["labels"].items()}
            return cls(read_patterns(values["patterns"]), str(values["recipe"]), labels)
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError("its list of codes is damaged; extract it again") from None


def read_patterns(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list | tuple) or not all(
        isinstance(value, str) and _PATTERN.fullmatch(value) for value in values
    ):
        raise InputError("'codes' must be a list of patterns, such as [\"condition_*_365\"]")
    return tuple(values)


def is_code(name: str, patterns: tuple[str, ...]) -> bool:
    return bool(patterns) and _expression(patterns).fullmatch(name) is not None


@lru_cache(maxsize=16)
def _expression(patterns: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(pattern.replace("*", ".+") for pattern in patterns))


class CodedLookup(Lookup):
    """Every code is found, and only as it is written. One that is absent lies after the names."""

    def __init__(self, names: Sequence[str], codes: Codes) -> None:
        super().__init__(names)
        self._codes, self._absent = codes, len(names)

    def matches(self, name: str) -> list[int]:
        if name not in self._exact and name in self._codes:
            return [self._absent]
        return super().matches(name)
