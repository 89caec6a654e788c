"""Reading noisy totals. All of it is post-processing, and costs no privacy."""

import numpy as np

from dissd.protocol.queries.private import LADDER
from dissd.support.types import Floats


def floored(matrix: Floats, least: float) -> Floats:
    """The matrix with no eigenvalue below `least`."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.maximum(values, least)) @ vectors.T)


def unrepelled(values: Floats, variance: float) -> Floats:
    """What a matrix is worth along the eigenvectors of its noisy copy, given their eigenvalues.

    Noise pushes eigenvalues apart. This takes back the push, to second order in the noise.
    """
    gaps = values[:, None] - values
    return np.asarray(values - 2 * variance * np.sum(gaps / (gaps**2 + variance), axis=1))


def signal_share(noisy: Floats, guess: Floats | float, variance: float) -> float:
    """The share of the distance from a guess that noise of this variance cannot explain."""
    return 1 - variance / max(float(np.mean((noisy - guess) ** 2)), variance)


def shrunk(noisy: Floats, guess: Floats | float, variance: float) -> Floats:
    return np.asarray(guess + signal_share(noisy, guess, variance) * (noisy - guess))


def size_exceeded_by(rows: float, counts: Floats) -> float:
    """The size on the ladder that so many rows exceed, but at least the median."""
    beyond = np.maximum.accumulate(np.cumsum(counts[:0:-1]))
    return float(np.interp(min(rows, counts.sum() / 2), beyond, LADDER[::-1]))


def quartiles(counts: Floats, edges: Floats) -> Floats:
    """A summary of values counted between `edges`. The outer bins count as wide as the next."""
    bounds = np.r_[2 * edges[0] - edges[1], edges, 2 * edges[-1] - edges[-2]]
    below = np.maximum.accumulate(np.r_[0.0, np.cumsum(counts)])
    return np.asarray(np.interp(counts.sum() * np.array([0.25, 0.5, 0.75]), below, bounds))
