"""How much room a label takes in a figure, which has no layout engine to ask."""

from rich.cells import cell_len

from dissd.support.literal import plain

_WIDTHS = dict.fromkeys("fijlrtI .,:;!|'()[]-/", 0.32) | dict.fromkeys("mwMW@%…", 0.95)
"""Characters that differ most from the rest in Helvetica, as shares of the font's size."""
_WIDEST_STAND_IN = 1.16
"""A reader without Helvetica may get DejaVu Sans or Verdana, which are this much wider."""


def width_of(text: str, size: float) -> float:
    return _WIDEST_STAND_IN * size * sum(map(_width, plain(text)))


def fitted(text: str, size: float, room: float) -> str:
    """The text, cut in the middle if need be, since long names tend to differ at their ends."""
    text = plain(text)
    if width_of(text, size) <= room:
        return text
    half = min(len(text) // 2, int(room / size / 0.6))
    while half > 1 and width_of(f"{text[:half]}…{text[-half:]}", size) > room:
        half -= 1
    return f"{text[:half]}…{text[-half:]}"


def _width(character: str) -> float:
    usual = 0.72 if character.isupper() else 0.56 if character.isascii() else 0.62
    return _WIDTHS.get(character, usual * cell_len(character))
