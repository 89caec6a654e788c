"""`least_cell`, where a site applies it to its own rows."""

from functools import partial
from typing import Any

import numpy as np

from dissd.client.answers.cells import own_cells
from dissd.client.answers.survival.life_table import Gridded
from dissd.client.governance.rules.context import Context
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.numerics.suppression import is_small
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.queries.survival import at_risk
from dissd.protocol.queries.validation.judge import Judge
from dissd.support.errors import RefusalError


def of_model(at: Context, query: DesignQuery[Any]) -> None:
    """Each level, each term's rare side, and each cell of an interaction."""
    if (least := at.limits(query).least_cell) > 1:
        check = partial(_check_model, at.site, query.design, least)
        at.site.remember("cells", (query.design, least), check)


def of_grid(at: Context, query: Any) -> None:
    """The last risk sets are the smallest, so the rows still at risk count as a cell too."""
    if (least := at.limits(query).least_cell) > 1:
        counts = Gridded.of(at.site, query).counts()
        refuse_small(np.append(counts, at_risk(counts)), least, "an interval of time")


def of_bins(at: Context, query: Judge) -> None:
    if query.least_cell < at.policy.limits.least_cell or query.masked > at.masked_among:
        raise RefusalError(
            "the validation's bins could hold fewer rows than its policy requires "
            "(policy.least_cell); run the study again from the start"
        )


def refuse_small(counts: Any, least: int, what: str) -> None:
    if is_small(counts, least).any():
        raise RefusalError(
            f"{what} has fewer than the {least} rows that its policy requires (policy.least_cell); "
            "merge levels, leave the column out, or use secure sums with a codebook"
        )


def _check_model(site: Site, text: str, least: int) -> None:
    design, rows = Design.from_text(text), site.rows(text)
    for (name, _), count in zip(design.term_levels(), rows.level_counts, strict=True):
        refuse_small(count, least, f"a level of column '{name}'")
    apart, names = rows.apart()[0], (*design.terms, design.outcome)
    for term in np.flatnonzero(is_small(apart, least)):
        refuse_small(apart[term], least, f"the rare side of '{names[term]}'")
    for name, counts in own_cells(site, text):
        refuse_small(counts, least, f"a cell of '{name}'")
