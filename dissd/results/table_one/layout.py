"""A Table 1 as a journal prints it, with its cells as text."""

import re
from collections.abc import Iterator
from dataclasses import replace

from dissd.results.report import digits
from dissd.results.report.captions import caption
from dissd.results.report.counts import WITHHELD, share
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json
from dissd.support.wording import counted

_LARGEST_ERROR = 1e300


def title(record: Json) -> str:
    by = f", by {caption(record, record['by'])}" if record["groups"] else ""
    sites = counted(len(record["sites"]), "site")
    return f"Characteristics of {counted(record['n'], 'row')} at {sites}{by}"


def journal(record: Json) -> Table:
    sizes = [record["n"], *(group["n"] for group in record["groups"])]
    heads = ["Characteristic", "Overall", *(group["name"] for group in record["groups"])]
    rows = [Row("N", [f"{size:,}" for size in sizes], strong=True)]
    if "weights" in record:
        effective = [f"{group['effective_n']:,.0f}" for group in (record, *record["groups"])]
        rows.append(Row("Effective N", effective, strong=True))
    for column in record["columns"]:
        cells = [column["overall"], *column["groups"]]
        smd = [_smd(column)] if record["groups"] else []
        rows.append(Row(caption(record, column["name"]), [""] * len(cells) + smd, strong=True))
        rows += [Row(label, own, indented=True) for label, own in _lines(record, column, sizes)]
    if record["groups"]:
        heads.append("SMD" if len(record["groups"]) == 2 else "Max SMD")
    rows = [replace(r, cells=r.cells + [""] * (len(heads) - 1 - len(r.cells))) for r in rows]
    has_withheld = any(WITHHELD in row.cells for row in rows)
    return Table(heads, rows, [" ".join(_notes(record, has_withheld))])


def in_parts(table: Table, width: int, label_width: int) -> list[Table]:
    """Groups that do not fit a width in characters go on to another table."""
    heads, parts, used = table.heads[1:], list[list[int]](), width
    labels = min(max(len(row.label) + 2 for row in table.rows), label_width)
    for k, head in enumerate(heads):
        needed = 2 + max(len(head), *(len(row.cells[k]) for row in table.rows))
        if k == len(heads) - 2:  # The last column is the SMD, which stays with a group.
            needed += 2 + len(heads[-1])
        if not parts or (used + needed > width and k < len(heads) - 1):
            parts.append([])
            used = labels
        parts[-1].append(k)
        used += needed
    return [
        Table(
            [table.heads[0], *(heads[k] for k in part)],
            [replace(row, cells=[row.cells[k] for k in part]) for row in table.rows],
            table.notes if part is parts[-1] else [],
        )
        for part in parts
    ]


def _lines(record: Json, column: Json, sizes: list[int]) -> Iterator[tuple[str, list[str]]]:
    cells, is_weighted = [column["overall"], *column["groups"]], "weights" in record
    for k, level in enumerate(column.get("levels", ())):
        if is_weighted:
            yield level, [f"{c['shares'][k]:.1%}" if c["shares"] else WITHHELD for c in cells]
        else:
            yield level, [share(c["counts"][k], n) for c, n in zip(cells, sizes, strict=True)]
    if column["type"] == "number":
        spread = min((cell["sd"] for cell in cells if cell["sd"]), default=None)
        yield "Mean (SD)", _as_years(column, [_mean(c, cells[0]["sd"] or spread) for c in cells])
    if column["type"] == "number" and not is_weighted:
        yield "Median [Q1, Q3]", _as_years(column, _quartiles(cells, column["decimals"]))
    if any(cell["missing"] != 0 for cell in cells):
        yield "Missing", [share(cell["missing"], n) for cell, n in zip(cells, sizes, strict=True)]


def _as_years(column: Json, texts: list[str]) -> list[str]:
    """Whole numbers that lie as calendar years do have no separator of thousands."""
    mean, sd = column["overall"]["mean"] or 0, column["overall"]["sd"] or 0
    is_year = column["decimals"] == 0 and 1800 < mean < 2200 and sd < 50
    return [re.sub(r"(?<=\d),(?=\d)", "", text) for text in texts] if is_year else texts


def _mean(cell: Json, spread: float | None) -> str:
    if cell["mean"] is None:
        return _absence(cell)
    if not cell["sd"]:
        return f"{cell['mean']:,.10g}" + (" (0)" if cell["sd"] == 0 else "")
    # Three digits of the SD, unless the record holds fewer.
    error = max((spread or 0) / 10, 10.0 ** min(1 - cell.get("digits", 400), 300))
    mean, sd = digits.together([cell["mean"], cell["sd"]], error)
    return f"{mean} ({sd})"


def _quartiles(cells: list[Json], decimals: int | None) -> list[str]:
    """All in one notation, down to the third digit of the narrowest range."""
    found = [cell for cell in cells if None not in (cell["median"], cell["q1"], cell["q3"])]
    values = [cell[key] for cell in found for key in ("median", "q1", "q3")]
    error = min((c["q3"] - c["q1"] for c in found if c["q3"] > c["q1"]), default=0) / 10
    largest = max(map(abs, values), default=0)
    error = error or largest / 100
    texts = (_quartile(value, largest, error, decimals) for value in values)
    return [
        f"{next(texts)} [{next(texts)}, {next(texts)}]" if cell in found else _absence(cell)
        for cell in cells
    ]


def _quartile(value: float, largest: float, error: float, decimals: int | None) -> str:
    """With no more places than were recorded, or one more if it lies between two values."""
    if decimals is not None:
        error = max(error, 10.0 ** (1 - min(decimals, 15) - (round(value, decimals) != value)))
    return digits.together([value, largest], min(error, _LARGEST_ERROR))[0]


def _absence(cell: Json) -> str:
    return "" if cell["observed"] == 0 else WITHHELD


def _smd(column: Json) -> str:
    return "" if column["smd"] is None else f"{column['smd']:.2f}"


def _notes(record: Json, has_withheld: bool) -> Iterator[str]:
    least, numbers = record["least_cell"], [c for c in record["columns"] if c["type"] == "number"]
    yield "Percentages are of all rows in the group, with those that are missing."
    if weights := record.get("weights"):
        yield f"Means, SDs, shares and SMDs are weighted by '{weights}'; N and Missing are not."
    if record["left_out"] != 0:
        count = record["left_out"]
        reasons = ["a gap in any of these columns"] * record["complete"]
        reasons += [f"no group of '{record['by']}'"] * bool(record["by"])
        rows = "some rows" if count is None else counted(count, "row")
        yield f"Left out: {rows} with {' or '.join(reasons)}."
    if record["groups"]:
        which = "" if len(record["groups"]) == 2 else ", the largest between any two groups"
        yield (
            f"SMD: the absolute standardised mean difference{which}, among the rows that have a "
            "value. It is blank if it would reveal a withheld figure, or if groups do not overlap."
        )
    cells = (cell for column in numbers for cell in (column["overall"], *column["groups"]))
    bounds = (cell["bounds"] or [[0, 1]] for cell in cells if cell["median"] is not None)
    if least > 1 and any(ends[:1] != ends[1:] for own in bounds for ends in own):
        yield (
            "A quartile that few rows share is interpolated between its neighbours, so that it "
            "gives away no patient's value."
        )
    if has_withheld:
        yield (
            f"{WITHHELD} Withheld: it rests on too few rows, as a count below {least} does, or "
            "subtraction would reveal a figure that does."
        )
