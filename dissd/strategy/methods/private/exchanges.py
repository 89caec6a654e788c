"""The coordinator's side of the private exchanges: what it asks, what it knows, what it paid."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.numerics import zcdp
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.private import COUNTS, MATRICES, Private
from dissd.strategy.methods.private.denoise import quartiles, size_exceeded_by
from dissd.support.errors import NoAnswerError
from dissd.support.types import Floats, Json

Shares = Mapping[str, float]
"""One exchange's releases, each with its share of the study's budget."""

_TAIL = 150
_LEAST_ROWS_IN_DEVIATIONS, _LEAST_EVENTS_IN_DEVIATIONS = 8, 3


def study_cost(options: Options) -> int:
    """A hair under what ε allows, so that a site with the same ε agrees on any machine."""
    assert options.private is not None
    return zcdp.cost_for(options.private, options.privacy_delta) - 10


def tail_rows(cost: int) -> float:
    """How many rows a bound may leave outside. More noise is worth more cutting."""
    return _TAIL / math.sqrt(cost * zcdp.UNIT)


@dataclass(frozen=True)
class Noisy:
    """One exchange's totals."""

    totals: Mapping[str, Floats]
    noise: Mapping[str, float]
    """The variance of the noise in each entry. On a matrix's diagonal it is twice that."""


@dataclass(kw_only=True)
class Exchanges:
    """Each request carries the present `scaling`, `beta`, `radius` and `cap`."""

    options: Options
    design: str
    loss: Loss
    surplus: float
    """All sites' noise over the honest sites', as variances."""
    plan: Iterable[Shares]
    """All that the study will ask for. The budget is shared out over it."""
    scaling: Floats
    beta: Floats
    radius: float = 1.0
    cap: float = 1.0
    releases: list[Json] = field(default_factory=list)
    _row_counts: list[tuple[float, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.budget = self._left = study_cost(self.options)
        self._all_shares = sum(sum(self._useful(shares).values()) for shares in self.plan)

    @property
    def rows(self) -> tuple[float, float]:
        """The study's rows by all the noisy counts so far, and that number's standard deviation."""
        counts, variances = np.array(self._row_counts).T
        return float(np.average(counts, weights=1 / variances)), float(sum(1 / variances) ** -0.5)

    def ask(
        self, label: str, shares: Shares, matrix: csr_array, edges: Floats | None = None
    ) -> Procedure[Noisy]:
        each = self.budget / self._all_shares
        query = Private(
            design=self.design,
            loss=self.loss,
            costs={name: math.floor(each * share) for name, share in self._useful(shares).items()},
            reserve=self._left,
            scaling=self.scaling,
            beta=self.beta.copy(),
            matrix_values=matrix.data,
            matrix_columns=matrix.indices.astype(np.int64),
            matrix_starts=matrix.indptr.astype(np.int64),
            radius=float(self.radius),
            cap=float(self.cap),
            edges=np.zeros(0) if edges is None else edges,
        )
        totals = yield from query.ask(label)
        self._left -= query.cost
        noise = {name: self._note(query, name, label) for name in query.costs}
        self._row_counts += [
            (totals[name].sum(), len(totals[name]) * noise[name])
            for name in query.costs
            if name in COUNTS
        ]
        if "residuals" in totals:
            # Twice the median size is Huber's usual 1.345 residual scales.
            outside = tail_rows(self.budget) if self.loss.is_quadratic else math.inf
            self.cap *= 2 * size_exceeded_by(outside, totals["residuals"])
        return Noisy(totals, noise)

    def start(self, noisy: Noisy, edges: Floats) -> None:
        """Take the intercept, and a first cap, from the outcome's counts between `edges`."""
        counts = noisy.totals["outcome"]
        self._require("usable rows", *self.rows, _LEAST_ROWS_IN_DEVIATIONS)
        if self.loss.has_link:
            deviation = math.sqrt(noisy.noise["outcome"])
            self._require(
                "rows with the rarer outcome", counts.min(), deviation, _LEAST_EVENTS_IN_DEVIATIONS
            )
            self.beta[0] = -math.log(1 / np.clip(counts[1] / counts.sum(), 0.005, 0.995) - 1)
            return
        lower, self.beta[0], upper = quartiles(counts, edges)
        self.cap = self.options.delta or float(upper - lower) * (1 + self.loss.is_quadratic)

    def _require(self, what: str, count: float, deviation: float, deviations: float) -> None:
        if count < deviations * deviation:
            raise NoAnswerError(
                f"the sites have too few {what} for this ε: their count is {count:,.0f}, with "
                f"noise of {deviation:,.0f}. The study stopped with {self._left / self.budget:.0%} "
                "of its budget unspent. See each site's dry run, and `dissd forecast`"
            )

    def _useful(self, shares: Shares) -> Shares:
        has_own_cap = self.loss.has_link or self.options.delta is not None
        return {k: share for k, share in shares.items() if k != "residuals" or not has_own_cap}

    def _note(self, query: Private, name: str, label: str) -> float:
        bound, cost = query.sensitivity(name), query.costs[name]
        variance = bound**2 * zcdp.noise_variance(cost) * self.surplus
        facts = {"rho": cost * zcdp.UNIT, "sensitivity": bound, "noise": math.sqrt(variance)}
        self.releases.append({"purpose": label, "release": name, **facts})
        return variance / 2 if name in MATRICES else variance
