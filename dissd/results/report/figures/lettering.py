"""How much room a label takes in a figure, which has no layout engine to ask."""

from rich.cells import cell_len

from dissd.support.literal import plain

_CLASSES = {"ijlI'": 0.3, " .,:;/|": 0.34, "frt()[]-!": 0.41, "w=+<>~^#&": 0.84, "mMW@%…": 1.0}
_WIDTHS = {character: width for group, width in _CLASSES.items() for character in group}
"""As shares of the font's size, in DejaVu Sans: the widest that stands in for Helvetica."""


def width_of(text: str, size: float) -> float:
    return size * sum(map(_width, plain(text)))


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
    usual = 0.76 if character.isupper() else 0.635 if character.isascii() else 0.66
    return _WIDTHS.get(character, usual * cell_len(character))
