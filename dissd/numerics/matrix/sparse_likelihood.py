"""A partial likelihood's sums for every column of a `Sparse`, at the cost of its cells and times.

Each is a quadratic form in the column. The kernels give the stored cells' part, and the few dense
columns go through the likelihood's own operators.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dissd.numerics.matrix import kernels, risk_kernels
from dissd.numerics.matrix.kernels import Lines
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.matrix.sparse import Sparse
from dissd.numerics.risk_sets import PartialLikelihood
from dissd.support.types import Floats


class SparseLikelihood(PartialLikelihood):
    """Every row must be at risk from the start, and leave for good."""

    def hessian_times(self, columns: Floats) -> Floats:
        across = np.require(columns.T, np.float64, ["C", "W"])
        return risk_kernels.hessian_times(self._times, np.array(self.expected), across).T

    def diagonal(self, x: Matrix) -> Floats:
        """The Hessian's."""
        assert isinstance(x, Sparse)
        own = kernels.weighted_squares(*x.lines, np.array(self.expected))
        own -= risk_kernels.mean_squares(*x.lines, self._times)
        return x.diagonal(own, self.hessian_times)

    def diagonal_with(self, u: Matrix, x: Matrix) -> Floats:
        """The Hessian between each column of a projection of `x`, and the same one of `x`."""
        assert isinstance(u, Sparse)
        assert isinstance(x, Sparse)
        cells = x.lines[0]
        spread = risk_kernels.spread_at(*u.lines, self._times, cells)
        column = np.repeat(np.arange(x.shape[1]), np.diff(x.stored.indptr))
        own = kernels.weighted_products(*u.lines, np.array(self.expected))
        own -= np.bincount(column, spread * cells.values, len(own))
        return u.diagonal(own, self.hessian_times, x)

    def influence_squares(self, x: Matrix, factors: Floats) -> Floats:
        """Σ f influence² for each column, given each row's f."""
        assert isinstance(x, Sparse)
        risk, event, size = self.risk, np.zeros(len(factors)), 2 * len(self._times.ties) + 1
        event[self.sets.events] = self.event_weights
        by_row = np.column_stack([risk, event]) * (factors * self.psi)[:, None]
        pairs = (risk * risk, risk * event, event * event)
        by_place = [np.bincount(self._times.place, factors * pair, size) for pair in pairs]
        own = kernels.weighted_squares(*x.lines, factors * self.psi**2)
        own += risk_kernels.influence_rest(*x.lines, self._times, by_row, np.column_stack(by_place))
        squares = x.diagonal(
            own, lambda left: self.residuals_back(factors[:, None] * self.residuals(left)[0])
        )
        return np.maximum(squares, 0.0)

    def hessian_at(self, x: Matrix, pattern: csr_array) -> Floats:
        """The Hessian times each column, at the entries of a pattern of columns by rows."""
        assert isinstance(x, Sparse)
        stored = x.stored.copy()
        stored.data *= self.expected[stored.indices]
        plain = replace(x, stored=stored, left=self.hessian_times(x.left)).entries(pattern)
        return plain - risk_kernels.spread_at(*x.lines, self._times, Lines.of(pattern))

    @cached_property
    def _times(self) -> risk_kernels.Times:
        sets, total = self.sets, self.total
        assert sets.last is not None
        place = np.where(sets.last < 0, 2 * len(sets.tied), 2 * sets.last).astype(np.uint32)
        place[sets.events] += 1
        powers = np.column_stack([np.ones(len(total)), sets.gone, sets.gone**2])
        hazards = powers * (self.set_weights / total**2)[:, None]
        means = powers[:, :2] / (total * sets.tied[sets.time])[:, None]
        ties = np.ascontiguousarray(sets.by_time @ np.hstack([hazards, means]))
        return risk_kernels.Times(sets.edges, place, self.risk, ties)
