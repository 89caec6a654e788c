"""CSV files, with all their digits: `coefficients.csv`, and predictions."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain

from dissd.data.tables.table import Table
from dissd.results.record import TERM_COLUMNS
from dissd.results.report.findings import Findings
from dissd.support.literal import text_cell
from dissd.support.types import Json

_RATIO_SOURCES = ("estimate", "ci_low", "ci_high")
_EXTRAS = (
    "carriers",
    "events",
    "selective_low",
    "selective_high",
    "fraction_missing",
    "se_labelled_only",
)
_LARGEST_LOG = 700
_WORD = re.compile(r"\w+")


def coefficients_csv(found: Findings) -> str:
    # Programs read these heads, so they stay the same whatever the outcome.
    ratio = (found.model.family.ratio or "").lower().replace(" ", "_")
    ratio_heads = [ratio, f"{ratio}_low", f"{ratio}_high"] if ratio else []
    with_ratio = {id(term) for term in found.slopes if term["name"] not in found.baselines}
    extras = [key for key in _EXTRAS if any(key in term for term in found.slopes)]
    rows = []
    for term in found.record["terms"]:
        ratios = _ratios(term) if id(term) in with_ratio else [None] * len(_RATIO_SOURCES)
        numbers = [term[key] for key in TERM_COLUMNS] + ratios[: len(ratio_heads)]
        rows.append([term["name"], *numbers, term.get("reason"), *map(term.get, extras)])
    return csv_text(["name", *TERM_COLUMNS, *ratio_heads, "reason", *extras], rows)


def predictions_csv(table: Table, id_column: str | None, values: list[float | None]) -> str:
    """Each prediction beside the row's number, or beside its cell in `id_column`."""
    if id_column is None:
        return csv_text(["row", "prediction"], enumerate(values, 1))
    codes, labels = table.column(id_column).as_labels()
    cells = (labels[code] if code >= 0 else None for code in codes)
    return csv_text([table.find(id_column), "prediction"], zip(cells, values, strict=True))


def csv_text(heads: list[str], rows: Iterable[Sequence[object]]) -> str:
    text = "".join(",".join(map(_cell, row)) + "\n" for row in chain([heads], rows))
    # Excel takes a file for UTF-8 only if it starts with a byte-order mark.
    return text if text.isascii() else "\ufeff" + text


def _cell(value: object) -> str:
    """Text is quoted unless it is one word, so that it stays in one cell under any separator."""
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    return value if _WORD.fullmatch(value) else '"' + text_cell(value).replace('"', '""') + '"'


def _ratios(term: Json) -> list[float | None]:
    logs = (term[key] for key in _RATIO_SOURCES)
    return [None if log is None or abs(log) > _LARGEST_LOG else math.exp(log) for log in logs]
