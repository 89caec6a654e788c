"""Finding the terms that a user names, however the name is spaced, quoted or ordered."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property

from dissd.data.tables.names import Lookup, fold, suggestion
from dissd.support.errors import InputError

_QUOTED_NAME = re.compile(r"""\bq\(\s*"([^"]*)"\s*\)|`([^`]*)`""")
_PADDED_SIGN = re.compile(r"\s*([^\w\s])\s*")
_SIGN = re.compile(r"\s*([+-]?)\s*")
_WEIGHT = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*\s*")


class TermLookup:
    """Finds a name as written or, where only one fits, in any other spelling."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._plain = names, Lookup(names)

    def find(self, name: str) -> int | None:
        found = self._plain.matches(name) or self._by_key.get(_key(name), [])
        return found[0] if len(found) == 1 else None

    @cached_property
    def _by_key(self) -> dict[tuple[str, ...], list[int]]:
        found: dict[tuple[str, ...], list[int]] = {}
        for position, name in enumerate(self._names):
            found.setdefault(_key(name), []).append(position)
        return found


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Such as `bs(age, df=4)` and `sex`, from a list of the two."""
    parts, depth = [""], 0
    for character in text:
        depth = max(depth + (character in "([") - (character in ")]"), 0)
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def read_contrast(text: str, names: Sequence[str]) -> dict[int, float]:
    """Each term's weight in `a - b` or `0.5*a + 0.5*b`."""
    weights: dict[int, float] = {}
    lookup, rest = TermLookup(names), text.strip()
    while rest or not weights:
        sign = _SIGN.match(rest)
        assert sign is not None
        rest = rest[sign.end() :]
        number = _WEIGHT.match(rest)
        rest = rest[number.end() :] if number else rest
        # A name may hold any character, so the longest wins, and first of those spelt exactly.
        found = [(term, head) for head in _heads(rest) if (term := lookup.find(head)) is not None]
        if not found:
            raise InputError(
                f"--contrast '{text}': no term's name starts at '{rest}'. Write terms as the table "
                f"names them, joined by + or -, such as '2*a - b'; {suggestion(rest, names)}"
            )
        term, head = max(found, key=lambda pair: (names[pair[0]] == pair[1], len(pair[1])))
        weights[term] = weights.get(term, 0.0) + float(sign[1] + (number[1] if number else "1"))
        rest = rest[len(head) :]
    return weights


def _heads(text: str) -> Iterator[str]:
    """Each start of the text that a sign or the end follows."""
    return (text[: end.start()].rstrip() for end in re.finditer(r"[+-]|$", text))


def _key(name: str) -> tuple[str, ...]:
    """What all spellings of one term have in common."""
    bare = _QUOTED_NAME.sub(lambda m: m[1] or m[2] or "", fold(name).replace("'", '"'))
    return tuple(sorted(split_outside_brackets(_PADDED_SIGN.sub(r"\1", bare), ":")))
