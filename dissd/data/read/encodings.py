"""Finding the encoding of text that does not state one."""

import codecs
import io
import itertools
import re

from dissd.support.errors import InputError

NOT_TEXT = "it is not text, nor any other kind of table that dissd reads; save it as CSV"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def find_encoding(data: bytes, notes: list[str]) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start:
        raise InputError(NOT_TEXT)
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    encoding = _legacy_encoding(data)
    notes.append(f"the text is not UTF-8, and is read as {encoding}; change that with --encoding")
    return encoding


def _legacy_encoding(data: bytes) -> str:
    from charset_normalizer import from_bytes

    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(line[:2000] for line in itertools.islice(lines, 500))
    # A detector is unreliable on a few accents among ASCII, where Windows's own is most likely.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs) + 1 and _decodes(data, "cp1252"):
        return "cp1252"
    best = from_bytes(sample).best()
    if best is None or not _decodes(data, best.encoding):
        raise InputError("its encoding is unclear; name it with --encoding, or save it as UTF-8")
    return best.encoding


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
