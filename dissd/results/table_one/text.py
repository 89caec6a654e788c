"""A Table 1 as plain text."""

import textwrap

from rich.cells import cell_len, chop_cells

from dissd.results.report.tables import Table
from dissd.results.table_one import layout
from dissd.support.literal import plain
from dissd.support.types import Json

_PROSE_WIDTH = 80
_LABEL_WIDTH = 28
"""A longer label gets a line of its own."""


def summary(record: Json, width: int) -> str:
    parts = layout.in_parts(layout.journal(record), max(width, _PROSE_WIDTH), _LABEL_WIDTH)
    return "\n\n".join([wrapped(layout.title(record)), *map(_laid_out, parts)])


def wrapped(text: str) -> str:
    return textwrap.fill(plain(text), _PROSE_WIDTH, break_on_hyphens=False)


def _laid_out(table: Table) -> str:
    lines = [list(map(plain, table.heads))]
    lines += [["  " * row.indented + plain(row.label), *row.cells] for row in table.rows]
    first, *widths = (max(map(cell_len, column)) for column in zip(*lines, strict=True))
    first, text = min(first, _LABEL_WIDTH), []
    for label, *cells in lines:
        if cell_len(label) > first:
            text += chop_cells(label, _PROSE_WIDTH)
            label = ""
        padded = (" " * (2 + w - cell_len(c)) + c for c, w in zip(cells, widths, strict=True))
        text.append((label + " " * (first - cell_len(label)) + "".join(padded)).rstrip())
    rule = "-" * (first + sum(widths) + 2 * len(widths))
    return "\n".join([text[0], rule, *filter(None, text[1:]), rule, *map(wrapped, table.notes)])
