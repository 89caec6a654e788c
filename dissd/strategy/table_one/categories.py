"""A category's part of a Table 1."""

from collections.abc import Sequence

import numpy as np

from dissd.numerics import balance
from dissd.numerics.suppression import suppress
from dissd.support.types import Ints, Json


def category_record(levels: Sequence[str], counts: Ints, least: int) -> Json:
    """`counts` has a line for each level and one for the gaps. A withheld count is None."""
    # Columns often share their gaps, so another column may well show this one's.
    hidden = suppress(counts, least, known=np.arange(len(counts)) == len(levels))
    shown = np.where(hidden, None, np.column_stack([counts, counts.sum(axis=1)]))  # type: ignore[call-overload]
    cells = [{"counts": own[:-1], "missing": own[-1]} for own in shown.T.tolist()]
    return {
        "type": "category",
        "levels": list(levels),
        "overall": cells[-1],
        "groups": cells[:-1],
        # It would be one more equation for the hidden counts.
        "smd": None if hidden.any() else balance.of_levels(counts[:-1]),
    }
