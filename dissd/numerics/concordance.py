"""Harrell's concordance, row by row. For an outcome of 0 or 1 it is the area under the ROC curve.

A pair is an event and a row that is still at risk after it, or is censored at that very time. It
is concordant if the event has the higher score, and half so if the scores are tied.
"""

import numpy as np

from dissd.support.types import Flags, Floats, Ints


def binary_pairs(scores: Floats, events: Flags, weights: Floats) -> Floats:
    """For each row, the weight of the concordant pairs that it is in, and that of all its pairs."""
    ranks = np.unique(scores, return_inverse=True)[1]
    with_event, without = (np.bincount(ranks, weights * side) for side in (events, ~events))
    lower = np.cumsum(without) - without / 2
    higher = with_event.sum() - np.cumsum(with_event) + with_event / 2
    concordant = np.where(events, lower[ranks], higher[ranks])
    pairs = np.where(events, without.sum(), with_event.sum())
    return np.array([concordant * weights, pairs * weights])


def survival_pairs(
    scores: Floats, events: Flags, weights: Floats, first: Ints, end: Ints
) -> Floats:
    """The pairs, where row i is at risk at the event times from `first[i]` to before `end[i]`."""
    count, ranks = len(scores), np.unique(scores, return_inverse=True)[1]
    # Events at one time make no pair, so a row with an event leaves just before it.
    enters, leaves, when = first, np.maximum(end - events, first), end[events] - 1
    ends, twice = np.r_[enters, leaves], np.tile(ranks, 2)

    later = _ranked_before(when, -ranks[events], weights[events], ends, -twice)
    pairs = later[:, count:] - later[:, :count]
    pairs[:, events] += _ranked_before(
        ends, twice, np.r_[weights, -weights], when + 1, ranks[events]
    )
    return np.asarray(np.maximum(pairs, 0.0) * weights)


def _ranked_before(
    times: Ints, ranks: Ints, weights: Floats, limits: Ints, own_ranks: Ints
) -> Floats:
    """For each limit: the weight of the earlier items that rank lower, ties halved; and of all.

    The ranks below a number are a few blocks whose sizes are powers of two, one for each of its
    bits. So each bit takes one sort.
    """
    lowest = min(ranks.min(initial=0), own_ranks.min(initial=0))
    ranks, own_ranks = ranks - lowest, own_ranks - lowest
    span = max(times.max(initial=0), limits.max(initial=0)) + 1

    def in_block(blocks: Ints, wanted: Ints) -> Floats:
        order = np.argsort(keys := blocks * span + times)
        keys, totals = keys[order], np.r_[0.0, np.cumsum(weights[order])]
        first, last = (np.searchsorted(keys, wanted * span + end) for end in (0, limits))
        return np.asarray(totals[last] - totals[first])

    lower = in_block(ranks, own_ranks) / 2
    for bit in range(int(own_ranks.max(initial=0)).bit_length()):
        block = own_ranks >> bit
        lower += (block & 1) * in_block(ranks >> bit, block - 1)
    return np.array([lower, in_block(0 * ranks, 0 * own_ranks)])
