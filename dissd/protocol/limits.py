"""The sites' limits as a sum, so that the strictest is known without anyone's name or size.

A site marks each rung of a ladder that its policy rules out. A rung is open if its total is zero.
"""

import numpy as np

from dissd.support.types import Floats

_RUNGS = np.unique(np.r_[np.arange(65), np.geomspace(64, 50_000, 140).round()])

SHAPE = (3, len(_RUNGS))


def marks(working_set: int, cell: int, sites: int) -> Floats:
    """One site's marks: working sets that are too large, and cells and studies too small."""
    return np.array([working_set < _RUNGS, cell > _RUNGS, sites > _RUNGS], dtype=np.float64)


def strictest(total: Floats) -> tuple[int, int, int]:
    """The largest working set, the smallest cell and the fewest sites that every site allows."""
    working_sets, cells, sites = (_RUNGS[row < 0.5] for row in total)
    top = _RUNGS[-1]
    return (
        int(working_sets.max(initial=0)),
        int(cells.min(initial=top)),
        int(sites.min(initial=top)),
    )
