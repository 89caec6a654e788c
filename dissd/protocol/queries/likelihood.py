"""The request behind the intervals of rare terms: the likelihood along each one's direction."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array

from dissd.protocol.disclosure import Disclosure, Need
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.query import Totals
from dissd.support.types import Floats, Ints

SHIFTS = np.array([-9.0, -6.0, -4.0, -2.5, -1.2, 0.0, 1.2, 2.5, 4.0, 6.0, 9.0])
"""How far each line's carriers are moved, in log odds or log rates."""


@dataclass(frozen=True)
class LikelihoodTotals(Totals):
    """A line moves each row's predictor by t u. Its sums are over its carriers alone.

    s is the model's standard deviation of a row's weighted ψ, and [·] is a sum within a cluster.
    """

    packed: ClassVar = {
        "scalars": ("psi_squares", "sd_squares", "cluster_psi_squares", "cluster_sd_squares"),
        "lines": ("cubes", "variance", "cluster_variance", "carriers", "events"),
    }

    information: Floats
    """Σw u² at each of the `SHIFTS`, with a row for each line."""
    cubes: Floats
    """Σw |u|³."""
    variance: Floats
    """Σs²u²."""
    cluster_variance: Floats
    """Σ[s u]²."""
    carriers: Floats
    """The rows in which the line's own term is off its base."""
    events: Floats
    """The sum of their outcomes."""

    # Over all rows: Σψ², Σs², Σ[ψ]² and Σ[s]².
    psi_squares: float
    sd_squares: float
    cluster_psi_squares: float
    cluster_sd_squares: float


@dataclass(frozen=True, kw_only=True)
class Likelihood(FitQuery[LikelihoodTotals]):
    action = "query.likelihood"
    disclosure = Disclosure(
        title="Likelihoods of rare terms",
        contents="for each term on which few events bear, its carriers and their events, and "
        "their summed curvature at eleven values of its coefficient",
        sometimes_needs=(
            Need("estimates", "errors clustered by site", lambda q: q.site_is_cluster),
        ),
    )

    site_is_cluster: bool
    beta: Floats
    lines: Ints
    """The terms whose likelihood is wanted."""
    fitted: int
    """So many leading ones are in the model. Their carriers are all rows that they really move."""
    omega_values: Floats
    omega_columns: Ints
    omega_starts: Ints
    correction: Floats
    """Line k's direction is row k of `omega`, plus column k of this on the `terms`."""
    bases: Floats
    """Each term's usual value."""
    partners: Ints
    """Pairs of a line's number and a term. Rows in which that term is off its base are the line's
    carriers too."""

    @cached_property
    def omega(self) -> csr_array:
        parts = self.omega_values, self.omega_columns, self.omega_starts
        omega = csr_array(parts, shape=(len(self.lines), self.term_count))
        omega.check_format()
        return omega

    def directions(self, lines: slice) -> Floats:
        """Some lines' directions, as terms by lines."""
        directions = self.omega[lines].toarray().T
        directions[self.terms] += self.correction[:, lines]
        return np.asarray(directions)

    def sums(self) -> Mapping[str, Shape]:
        count = len(self.lines)
        return {"information": (count, len(SHIFTS)), "lines": (count, 5), "scalars": (4,)}

    def read(self, answer: Answer) -> LikelihoodTotals:
        return LikelihoodTotals.from_sums(answer.totals)
