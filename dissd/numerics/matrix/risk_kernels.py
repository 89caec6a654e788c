"""Compiled passes over the event times, one for each column of S Ωᵀ, which is never formed.

A column is held as two sums for each time: over the rows that leave then without an event, and
over those that have one. Each row's `place` is its own of these, or a spare one after them all.
"""

from typing import NamedTuple

import numpy as np

from dissd.numerics.matrix.kernels import Lines
from dissd.numerics.scio.compile import helper, kernel, unsigned
from dissd.support.types import AnyArray, Floats


class Times(NamedTuple):
    edges: AnyArray
    """Where each stratum's times begin, and the last one's end."""
    place: AnyArray
    risk: Floats
    ties: Floats
    """For each time, over its events: Σ w gᵏ / T² for k to 2, then the mean of gᵏ / T for k to 1.

    T is the risk set's total, and g the share of the tied rows that has left it.
    """


@helper
def _at_risk(stored: Lines, omega: Lines, j: int, times: Times, sums: Floats) -> float:
    starts, rows, values = stored
    _, place, risk, _ = times
    for at in range(len(sums)):
        sums[at] = 0.0
    for d in range(omega.starts[j], omega.starts[j + 1]):
        k, factor = omega.indices[d], omega.values[d]
        for e in range(unsigned(starts[k]), unsigned(starts[k + 1])):
            sums[place[rows[e]]] += factor * values[e] * risk[rows[e]]
    return _gather(times, sums)


@helper
def _gather(times: Times, sums: Floats) -> float:
    """From Σ r x by place to that over each risk set and its events. Returns Σ w mean²."""
    edges, _, _, ties = times
    squares = 0.0
    for s in range(len(edges) - 1):
        held = 0.0
        for back in range(edges[s + 1] - edges[s]):
            t = unsigned(edges[s + 1] - 1 - back)
            failing = sums[t + t + unsigned(1)]
            held += sums[t + t] + failing
            sums[t + t] = held
            squares += held * (ties[t, 0] * held - 2 * ties[t, 1] * failing)
            squares += ties[t, 2] * failing * failing
    return squares


@helper
def _spread(times: Times, sums: Floats, means: Floats) -> None:
    """From `_gather`'s sums to each place's running sum of hazards times means."""
    edges, _, _, ties = times
    for s in range(len(edges) - 1):
        running = 0.0
        for t in range(unsigned(edges[s]), unsigned(edges[s + 1])):
            other, own = t + t, t + t + unsigned(1)
            held, failing = sums[other], sums[own]
            running += ties[t, 0] * held - ties[t, 1] * failing
            sums[other] = running
            sums[own] = running - ties[t, 1] * held + ties[t, 2] * failing
            means[own] = ties[t, 3] * held - ties[t, 4] * failing
    sums[len(sums) - 1] = 0.0


@kernel
def hessian_times(times: Times, expected: Floats, across: Floats) -> Floats:
    """For dense columns, each of which is a row of `across` and of the product."""
    _, place, risk, ties = times
    product, sums = np.empty_like(across), np.empty(2 * len(ties) + 1)
    means = np.empty(len(sums))
    for j in range(len(across)):
        for at in range(len(sums)):
            sums[at] = 0.0
        for i in range(len(risk)):
            sums[place[i]] += risk[i] * across[j, i]
        _gather(times, sums)
        _spread(times, sums, means)
        for i in range(len(risk)):
            product[j, i] = expected[i] * across[j, i] - risk[i] * sums[place[i]]
    return product


@kernel
def mean_squares(stored: Lines, omega: Lines, times: Times) -> Floats:
    totals, sums = np.empty(len(omega.starts) - 1), np.empty(2 * len(times.ties) + 1)
    for j in range(len(totals)):
        totals[j] = _at_risk(stored, omega, j, times, sums)
    return totals


@kernel
def spread_at(stored: Lines, omega: Lines, times: Times, pattern: Lines) -> Floats:
    """What the risk sets' means take from the Hessian times each column, at some of its rows."""
    found, sums = np.empty(len(pattern.indices)), np.empty(2 * len(times.ties) + 1)
    means = np.zeros(len(sums))
    for j in range(len(omega.starts) - 1):
        if pattern.starts[j] < pattern.starts[j + 1]:
            _at_risk(stored, omega, j, times, sums)
            _spread(times, sums, means)
        for e in range(pattern.starts[j], pattern.starts[j + 1]):
            i = pattern.indices[e]
            found[e] = times.risk[i] * sums[times.place[i]]
    return found


@kernel
def influence_rest(
    stored: Lines, omega: Lines, times: Times, by_row: Floats, by_place: Floats
) -> Floats:
    """Σ f (z² - 2 ψ x z), where a row's influence is ψ x - z, and z = r spread - v mean.

    v is the weight of its event. `by_row` has f ψ r and f ψ v, and `by_place` the sums of f r²,
    f r v and f v².
    """
    (starts, rows, values), place = stored, times.place
    totals, sums = np.empty(len(omega.starts) - 1), np.empty(len(by_place))
    means = np.zeros(len(sums))
    for j in range(len(totals)):
        _at_risk(stored, omega, j, times, sums)
        _spread(times, sums, means)
        total = 0.0
        for at in range(len(sums)):
            total += sums[at] * (by_place[at, 0] * sums[at] - 2 * by_place[at, 1] * means[at])
            total += by_place[at, 2] * means[at] * means[at]
        for d in range(omega.starts[j], omega.starts[j + 1]):
            k, cross = omega.indices[d], 0.0
            for e in range(unsigned(starts[k]), unsigned(starts[k + 1])):
                i = rows[e]
                z = by_row[i, 0] * sums[place[i]] - by_row[i, 1] * means[place[i]]
                cross += values[e] * z
            total -= 2 * omega.values[d] * cross
        totals[j] = total
    return totals
