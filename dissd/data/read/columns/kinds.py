"""Telling measurements and categories from identifiers, dates and free text."""

import re

import numpy as np

from dissd.data.tables.column import Column, Kind
from dissd.support.types import Floats

_MANY = 20
"""Fewer distinct values than this say little about a column."""
_FEW = 10

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_ID_WORDS = {"id", "ids", "identifier", "mrn", "pid", "uuid", "guid", "ssn", "usubjid", "subjid"}
_ID_NAME = re.compile(
    r"(patient|pat|subject|subj|record|case|participant|study|nhs|row|sample|encounter|person)"
    r"(id|no|nr|num|number)|patient|subject|participant|row|rownames|unnamed|seqn"
)
_DATE_WORDS = {"date", "dob", "datum", "datetime", "timestamp"}
_EVENT_WORDS = {
    *("admitted", "admission", "discharged", "discharge", "born", "birth", "died", "death"),
    *("enrolled", "diagnosed", "randomised", "randomized", "visit", "onset", "day", "dt"),
}
_LAST_SERIAL_DAY = 55_000
"""A spreadsheet stores a date as its days since 1900, which reach this in 2050."""
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?( ?(z|utc|[+-]\d\d:?\d\d))?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.]) ?\d\d?\3 ?(\d{{4}}|\d\d)"
    rf"|([a-z]+,? )?\d\d?(st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*\d{{2,4}}"
    rf"|([a-z]+,? )?{_MONTH} \d\d?(st|nd|rd|th)?,? \d{{4}})([ t:,]+{_TIME})?|{_TIME}",
    re.IGNORECASE,
)
_DRESSED_NUMBER = re.compile(r"[<>≤≥=~$€£¥( ]*[+-]?[$€£]?\d[\d.,' ]*\)? ?[^\d\s]{0,8}\d?")
_LEADING_ZERO = re.compile(r"^0\d+$", re.MULTILINE)


def kind_of_numbers(name: str, values: Floats, written: str = "") -> Kind:
    """For a column whose cells are all numbers. `written` holds its labels, one a line."""
    # Zeros and ones are the commonest column of a wide table, and one pass tells them.
    if len(values) and _is_binary(values) and not _LEADING_ZERO.search(written):
        return Kind.NUMBER
    present = values[~np.isnan(values)]
    if len(present) == 0:
        return Kind.EMPTY
    if np.isinf(present).any() or (present != np.floor(present)).any():
        return Kind.NUMBER
    distinct, counts = np.unique(present, return_counts=True)
    is_varied = len(distinct) > min(_MANY, max(2, len(present) / 2))
    if has_identifying_name(name) and is_varied and 2 * counts.max() <= len(present):
        return Kind.IDENTIFIER
    if len(present) >= _MANY and (np.diff(present) == 1).all():
        return Kind.IDENTIFIER
    if distinct[0] > 10_000 and (_DATE_WORDS & set(_words(name)) or _are_dates(distinct)):
        return Kind.DATE
    is_serial = distinct[0] > 10_000 and distinct[-1] < _LAST_SERIAL_DAY
    if is_serial and _EVENT_WORDS.intersection(_words(name)[-1:]):
        return Kind.DATE
    if not _LEADING_ZERO.search(written):
        return Kind.NUMBER
    return Kind.IDENTIFIER if _seldom_repeat(len(distinct), len(present)) else Kind.CODE


def kind_of_text(name: str, column: Column) -> Kind:
    """For a column with at least one cell that is not a number."""
    labels, cells = column.labels, int((~column.missing).sum())
    sample = labels[:: max(1, len(labels) // 200)]
    if sum(bool(_DATE.fullmatch(label)) for label in sample) > 0.7 * len(sample):
        return Kind.DATE
    if has_identifying_name(name) and len(labels) > max(2, cells / 2):
        return Kind.IDENTIFIER
    # A patient may have several rows, but a hospital_id has far more.
    if has_identifying_name(name) and len(labels) > _MANY:
        is_person = _ID_NAME.fullmatch(joined := "".join(_words(name))) or joined in _ID_WORDS
        if is_person or cells <= 10 * len(labels):
            return Kind.IDENTIFIER
    numbers = column.values[~np.isnan(column.values)]
    if len(numbers) and _are_few_codes(column, numbers):
        return Kind.CATEGORY
    if 2 * len(numbers) >= cells or 2 * len(np.unique(numbers)) >= len(labels):
        return Kind.MIXED
    dressed = sum(bool(_DRESSED_NUMBER.fullmatch(label)) for label in sample)
    if dressed > 0.7 * len(sample) and (len(numbers) > 0 or len(labels) > 8):
        return Kind.MIXED
    wordy = sum(label.count(" ") for label in sample) >= 2 * len(sample)
    if _seldom_repeat(len(labels), cells) or (wordy and 5 < len(labels) > 0.8 * cells):
        return Kind.TEXT if wordy else Kind.IDENTIFIER
    are_remarks = len(labels) == cells and len(column.values) >= max(_MANY, 10 * cells)
    return Kind.TEXT if are_remarks and cells else Kind.CATEGORY


def _is_binary(values: Floats) -> bool:
    return values[0] in (0, 1) and values.min() >= 0 and values.max() <= 1


def _are_few_codes(column: Column, numbers: Floats) -> bool:
    """Whether it is like 0, 1, 2 and 3+: a few whole numbers, and text that repeats."""
    codes, labels = column.as_labels()
    if len(labels) > _FEW or (numbers != np.floor(numbers)).any():
        return False
    counts = np.bincount(codes[np.isnan(column.values) & (codes >= 0)], minlength=len(labels))
    texts = [label for label, count in zip(labels, counts, strict=True) if count]
    are_words = all(any(map(str.isalnum, text)) for text in texts)
    return are_words and 1 not in counts and len(numbers) >= 2 * (len(labels) - len(texts))


def _seldom_repeat(distinct: int, cells: int) -> bool:
    return distinct > _MANY and distinct > (0.5 if distinct > 100 else 0.8) * cells


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def has_identifying_name(name: str) -> bool:
    """Whether a name is like `record_id` or `MRN`."""
    words = _words(name)
    return bool(
        _ID_WORDS.intersection(words[:1] + words[-1:]) or _ID_NAME.fullmatch("".join(words))
    )


def _are_dates(numbers: Floats) -> bool:
    """Whether all are like 20240131."""
    if len(numbers) < 3 or numbers[0] < 1900_00_00 or numbers[-1] > 2100_00_00:
        return False
    month, day = numbers // 100 % 100, numbers % 100
    return bool(((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())
