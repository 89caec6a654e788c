"""`--select grouped`: a term of the formula is in the model with all its columns or with none, and
an interaction only with the terms under it. The choice then depends on no reference level and no
column's zero.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from dissd.data.design.hierarchy import Hierarchy
from dissd.support.types import Flags, Floats, Ints

_MOST_FOUNDATIONS = 256


def whole_groups(hierarchy: Hierarchy, wanted: Ints, outside: Flags, room: int) -> Ints:
    """The newcomers to the working set that bring in some terms, as far as there is room.

    Where there is ample room, the groups that no single column's score can speak for come first:
    factors and splines, and the main effects without which an interaction cannot be judged.
    """
    sizes = np.bincount(hierarchy.group_of)[hierarchy.group_of]
    is_foundation = (sizes > 1) & ~hierarchy.is_interaction
    is_foundation[hierarchy.under(np.flatnonzero(hierarchy.is_interaction).tolist())] = True
    is_foundation &= ~hierarchy.is_interaction
    joining: list[int] = []
    if 0 < (is_foundation & outside).sum() <= min(room // 2, _MOST_FOUNDATIONS):
        joining = np.flatnonzero(is_foundation & outside).tolist()
        wanted = wanted[~hierarchy.is_interaction[wanted]]
    for term in wanted.tolist():
        new = [k for k in hierarchy.closure([term]).tolist() if outside[k] and k not in joining]
        if len(joining) + len(new) <= room:
            joining += new
    return np.array(joining, np.int64)


def without_ignored(
    hierarchy: Hierarchy, terms: Ints, support: Ints, omega: csr_array, neighbours: Floats
) -> tuple[csr_array, Floats]:
    """Ω̂ and the `terms`' partial correlations, without the adjustments that are not made."""
    ignored = hierarchy.left_out(support)
    dropped = diags_array(1.0 * ~ignored) @ omega @ diags_array(1.0 * ignored)
    return csr_array(omega - dropped), neighbours * (ignored[terms, None] | ~ignored)


def adjusted_together(hierarchy: Hierarchy, terms: Ints, support: Ints, related: Flags) -> Flags:
    """For each of the working set's `terms`, those that it is adjusted for.

    The columns of one group share their set, and so do all selected terms. Their estimates are
    then those of one model, and can be added up.
    """
    ignored, selected = hierarchy.left_out(support)[terms], np.isin(terms, support)
    groups, adjusted = hierarchy.group_of[terms], related & (ignored[:, None] | ~ignored)
    for group in hierarchy.groups(terms[~selected]):
        own = groups == group
        adjusted[own] = adjusted[own].any(axis=0) | np.isin(terms, hierarchy.closure(terms[own]))
    adjusted[selected] = adjusted[selected].any(axis=0)
    return np.asarray(adjusted)
