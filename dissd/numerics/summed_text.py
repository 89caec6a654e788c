"""Texts as numbers that sites can add up. The total shows the texts, but not who sent each."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dissd.support.types import Floats

_WORD = 5
"""In bytes. A float holds the sum of 8,192 such words exactly."""
_POWERS = 256.0 ** np.arange(_WORD)


def words_for(longest: int) -> int:
    """A count, a checksum, and the text."""
    return 2 + -(-longest // _WORD)


def as_words(text: str, longest: int) -> Floats:
    data = text.encode()[:longest].decode(errors="ignore").encode()
    padded = (_hash(data)[:_WORD] + data).ljust(_WORD * (words_for(longest) - 1), b"\0")
    return np.concatenate([[1.0], np.frombuffer(padded, np.uint8).reshape(-1, _WORD) @ _POWERS])


def only_text(total: Floats) -> str | None:
    """The text, if the total holds copies of just one."""
    if not total[0] >= 1:
        return None
    words = total[1:] / total[0]
    if ((words != np.floor(words)) | (words < 0) | (words >= 256.0**_WORD)).any():
        return None
    padded = words.astype("<u8").view(np.uint8).reshape(-1, 8)[:, :_WORD].tobytes()
    data = padded[_WORD:].rstrip(b"\0")
    return data.decode(errors="replace") if _hash(data)[:_WORD] == padded[:_WORD] else None


@dataclass(frozen=True)
class Sketch:
    """An invertible Bloom lookup table. It gives back up to about 0.7 texts for each cell."""

    PLACES: ClassVar[int] = 4

    cells: int
    longest: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells, words_for(self.longest)

    def of(self, texts: Iterable[str]) -> Floats:
        table = np.zeros(self.shape)
        for text in texts:
            table[self._places(text)] += as_words(text, self.longest)
        return table

    def texts(self, total: Floats) -> list[str] | None:
        """Peel off the cells that hold one text. None if some never do."""
        table, found = total.round(), set[str]()
        pending = np.flatnonzero(table[:, 0]).tolist()
        while pending:
            cell = pending.pop()
            if (text := only_text(table[cell])) is not None and text not in found:
                found.add(text)
                table[places := self._places(text)] -= table[cell].copy()
                pending += places
        return None if table.any() else sorted(found)

    def _places(self, text: str) -> list[int]:
        """One in each part of the table."""
        part, digest = self.cells // self.PLACES, _hash(text.encode())
        draws = (int.from_bytes(digest[8 + 6 * k : 14 + 6 * k]) for k in range(self.PLACES))
        return [k * part + draw % part for k, draw in enumerate(draws)]


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()
