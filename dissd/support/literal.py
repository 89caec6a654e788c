"""Keeping users' text as text, wherever it is written."""

import re

_CONTROL = re.compile(
    "[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
_FORMULA_MARKS = tuple("=+-@＝＋－＠")


def plain(text: object) -> str:
    """The text with control characters spelt out, so that it cannot drive a terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def text_cell(text: str) -> str:
    """The text for a CSV cell, behind an apostrophe if a spreadsheet would run it as a formula."""
    text = plain(text)
    return "'" + text if text.lstrip().startswith(_FORMULA_MARKS) else text
