"""A table under a design, and how many patients its rows amount to."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dissd.data.design.follow_up import FollowUp
from dissd.data.tables.storage import Numbers, SparseRows
from dissd.support.types import AnyArray, Floats, Ints


@dataclass(frozen=True)
class Rows:
    """A table under a design: total = len(x) + len(unlabelled) + dropped.sum()."""

    x: Numbers
    """The complete labelled rows, with no intercept column. It may be the caller's own array."""
    y: Floats
    offset: Floats | None
    unlabelled: Numbers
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
    follow_up: FollowUp | None = None

    @property
    def effective_size(self) -> float:
        """The labelled rows, as a policy counts them: less for uneven weights, or the clusters.

        Where a Cox model has events, only the rows in their risk sets count.
        """
        groups = np.arange(len(self.y)) if self.clusters is None else self.clusters
        counted = np.ones(len(groups), bool)
        if self.follow_up is not None and self.y.any():
            counted = self.follow_up.is_ever_at_risk
        if self.weights is None or not len(groups):
            return float(np.count_nonzero(np.bincount(groups[counted])))
        totals = np.bincount(groups[counted], self.weights[counted] / self.weights[counted].max())
        return float(totals.sum() ** 2 / (totals @ totals))

    def patients_in(self, members: AnyArray | SparseRows) -> Floats:
        """How many patients each column of `members` holds, as a policy counts them."""
        counts = effective_counts(members, self.weights)
        if self.clusters is None:
            return counts
        places = self.clusters, np.arange(len(self.clusters))
        summing = csr_array((np.ones(len(self.y)), places), (len(self.y), len(self.y)))
        return np.asarray(np.minimum(counts, ((summing @ members) > 0).sum(axis=0)))

    def apart(self) -> Floats:
        """For each term and the outcome: the patients off its mode, and their squares."""
        if not isinstance(self.x, SparseRows):
            return self._apart(np.column_stack([self.x, self.y]))
        x, count = self.x, len(self.y)
        members = SparseRows((np.ones(x.nnz), x.indices, x.indptr), x.shape)
        squares = np.bincount(x.indices, x.data**2, x.shape[1])
        found = np.array([self.patients_in(members), squares])
        # The commonest value of the other columns is zero.
        full = np.flatnonzero(2 * np.bincount(x.indices, minlength=x.shape[1]) >= max(count, 1))
        rest = self._apart(np.column_stack([x[:, full].toarray(), self.y]))
        found[:, full] = rest[:, :-1]
        return np.column_stack([found, rest[:, -1]])

    def _apart(self, away: Floats) -> Floats:
        away -= commonest(away) if len(away) else 0.0
        return np.array([self.patients_in(away != 0), np.einsum("ij,ij->j", away, away)])


def commonest(values: Floats) -> Floats:
    """The mode of each column."""
    ordered, place = np.sort(values, axis=0), np.arange(len(values), dtype=np.int32)[:, None]
    is_new = np.diff(ordered, axis=0, prepend=np.nan) != 0
    run = place - np.maximum.accumulate(place * is_new, axis=0)
    return np.asarray(np.take_along_axis(ordered, run.argmax(axis=0)[None], axis=0)[0])


def effective_counts(members: AnyArray | SparseRows, weights: Floats | None) -> Floats:
    """How many rows each column of `members` holds, where light rows hide nothing.

    It is the cell's weight over the larger of a usual row's and of its own typical row's.
    """
    if weights is None or not len(weights):
        return np.asarray(members.sum(axis=0), np.float64)
    weights = weights / weights.mean()
    total, squares = weights @ members, weights**2 @ members
    return np.asarray(total / np.maximum(squares / np.maximum(total, 1e-300), 1.0))
