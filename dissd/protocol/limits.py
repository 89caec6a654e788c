"""The sites' limits as a sum, so that the strictest is known without anyone's name or size.

A site marks each rung of a ladder that its policy rules out. A rung is open if its total is zero.
"""

import math
from dataclasses import dataclass

import numpy as np

from dissd.support.types import Floats

LEAST_SITES = 3
"""Behind a secure sum. With two, each could subtract its own part and find the other's."""

_RUNGS = np.unique(np.r_[np.arange(65), np.geomspace(64, 50_000, 140).round()])

_LEAST = {"cell": 1, "sites": 1, "rows": 1, "difference": 1, "spread": 4, "gaps": 1}
_MOST = {"working_set": 1, "working_share": 100}
"""Each limit, with the rungs that make one unit of it."""
_ORDER = ("working_set", "cell", "sites", "rows", "difference", "spread", "working_share", "gaps")
"""A checkpoint of the first release holds the first three."""

SHAPE = (len(_ORDER) + 1, len(_RUNGS))


@dataclass(frozen=True, kw_only=True)
class StudyLimits:
    """What a site asks the coordinator to apply to the whole study. The defaults ask nothing."""

    working_set: float = math.inf
    """The Hessian columns that a site allows, given its own rows."""
    working_share: float = math.inf
    cell: float = 0
    sites: float = 0
    rows: float = 0
    difference: float = 0
    spread: float = 0
    gaps: float = 0
    size: float = 0
    """The rows that the limits count: one site's, and in a total the study's."""

    def marks(self) -> Floats:
        marks = np.zeros(SHAPE)
        for row, name in enumerate(_ORDER):
            value = round(getattr(self, name) * (_LEAST | _MOST)[name], 6)
            marks[row] = value > _RUNGS if name in _LEAST else value < _RUNGS
        marks[-1, 0] = self.size
        return marks

    @classmethod
    def strictest(cls, total: Floats) -> "StudyLimits":
        """The limits that satisfy every site, from the total of their marks."""
        found = {"size": float(total[-1, 0])} if total.shape == SHAPE else {}
        for name, row in zip(_ORDER, total, strict=False):
            open_rungs = _RUNGS[row < 0.5]
            if name in _LEAST:
                found[name] = float(open_rungs.min(initial=_RUNGS[-1])) / _LEAST[name]
            elif len(open_rungs) < len(_RUNGS):
                found[name] = float(open_rungs.max(initial=0)) / _MOST[name]
        return cls(**found)
