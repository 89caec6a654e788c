"""The request that finds the small cells which the first description cannot show."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from dissd.data.design.crossings import crossings_of
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import DesignQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats, Ints


@dataclass(frozen=True)
class CellTotals(Totals):
    cells: Floats
    """The patients in each cell of each of the design's crossings, end to end."""
    outside: Floats
    """For each of the `terms`, the patients beyond the `reach` of its mean."""
    powers: Floats
    """Σz³ and Σz⁴ of each, standardised, which show whether it has two values."""


@dataclass(frozen=True, kw_only=True)
class Cells(DesignQuery[CellTotals]):
    action = "query.cells"
    disclosure = Disclosure(
        title="Patients in each cell",
        contents="the patients in each cell of an interaction, and with clusters in each level; "
        "for a number in an interaction, or one that hardly varies within sites, the patients far "
        "from its mean and the sums of its third and fourth powers",
    )

    terms: Ints
    """Positions among the design's terms, after which comes the outcome."""
    moments: Floats
    """Their means and standard deviations in the whole study."""
    reach: float
    """In standard deviations."""

    def sums(self) -> Mapping[str, Shape]:
        cells = sum(math.prod(crossing.shape) for crossing in crossings_of(self.design))
        return {"cells": (cells,), "outside": self.terms.shape, "powers": (2, len(self.terms))}

    def read(self, answer: Answer) -> CellTotals:
        return CellTotals.from_sums(answer.totals)
