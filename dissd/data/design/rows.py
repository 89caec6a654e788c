"""A table under a design, and how many patients its rows amount to."""

from dataclasses import dataclass

import numpy as np

from dissd.support.types import AnyArray, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """A table under a design: total = len(x) + len(unlabelled) + dropped.sum()."""

    x: Floats
    """The complete labelled rows, with no intercept column. It may be the caller's own array."""
    y: Floats
    offset: Floats | None
    unlabelled: Floats
    """The complete rows that have no outcome."""
    total: int
    dropped: Floats
    """For each of the design's columns, the rows that lack it and no column with more gaps."""
    level_counts: Floats
    """The effective rows of x in each of the design's `term_levels`."""
    weights: Floats | None = None
    """Positive sampling weights, as the table has them."""
    clusters: Ints | None = None
    """Each row's cluster, numbered from 0."""

    @property
    def effective_size(self) -> float:
        """The labelled rows, as a policy counts them: less for uneven weights, or the clusters."""
        groups = np.arange(len(self.y)) if self.clusters is None else self.clusters
        if self.weights is None or not len(groups):
            return float(groups.max(initial=-1) + 1)
        totals = np.bincount(groups, self.weights / self.weights.max())
        return float(totals.sum() ** 2 / (totals @ totals))

    def apart(self) -> Floats:
        """For each term and the outcome: the effective rows off the median, and their squares.

        Where nearly all rows share a value, it is the median.
        """
        away = np.column_stack([self.x, self.y])
        away -= np.median(away, axis=0) if len(away) else 0.0
        counts = effective_counts(away != 0, self.weights)
        return np.array([counts, np.einsum("ij,ij->j", away, away)])


def effective_counts(members: AnyArray, weights: Floats | None) -> Floats:
    """How many rows each column of `members` holds, where light rows hide nothing.

    It is the cell's weight over the larger of a usual row's and of its own typical row's.
    """
    if weights is None or not len(weights):
        return np.asarray(members.sum(axis=0), np.float64)
    weights = weights / weights.mean()
    total, squares = weights @ members, weights**2 @ members
    return np.asarray(total / np.maximum(squares / np.maximum(total, 1e-300), 1.0))
