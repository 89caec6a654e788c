"""Finding the encoding of text that does not state one."""

import io
import itertools
import re
from collections import Counter

from dissd.support.wording import quoted

_USUAL = (
    *("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "big5hkscs"),
)
"""What spreadsheets write. A short table cannot tell more encodings apart."""
_LETTERS = re.compile(rb"[@-~\x80-\xff]+")
_LINES, _LEVEL = 500, 3


def find_encoding(data: bytes, notes: list[str]) -> str:
    lines = () if data.isascii() else (line for line in io.BytesIO(data) if not line.isascii())
    found = (word for line in itertools.islice(lines, _LINES) for word in _LETTERS.findall(line))
    words = Counter(word for word in found if not word.isascii())
    # A detector knows prose, which a table's numbers would drown. UTF-16 has no such words.
    sample = data[:4096] if b"\0" in data[:4096] else b" ".join([b"", *words, b""])
    name = _detect(sample) if sample.strip() else "utf-8"
    if not name.startswith("utf"):
        notes.append(
            f"the text is not UTF-8, and is read as {name}, {_example(data, words, name)}; "
            "change that with --encoding"
        )
    return name


def _detect(sample: bytes) -> str:
    import chardet

    found = chardet.detect(sample, include_encodings=_USUAL, compat_names=False)
    return found["encoding"] or "utf-8"


def _example(data: bytes, words: Counter[bytes], encoding: str) -> str:
    """Words of the first line or that repeat, since any other could be a patient's name."""
    header = _LETTERS.findall(re.split(rb"[\r\n]", data[:4096])[0])
    safe = [word for word, count in words.items() if count >= _LEVEL or word in header]
    if safe:
        return f"as in {quoted(word.decode(encoding, 'replace') for word in safe[:3])}"
    letters = {*b"".join(words).decode(encoding, "replace")}
    return f"with letters such as {quoted(sorted(one for one in letters if not one.isascii())[:4])}"
