"""The private sparse fit: screen all terms along the pool's Ω̂ and fit a working set, twice."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from dissd.numerics.precision.rows import precision_rows
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.private import LADDER
from dissd.strategy.methods.private import newton
from dissd.strategy.methods.private.denoise import shrunk, size_exceeded_by
from dissd.strategy.methods.private.exchanges import Exchanges, Noisy, Shares
from dissd.strategy.methods.private.pool_check import mismatch
from dissd.strategy.methods.private.public import PublicPool
from dissd.support.types import Floats, Ints

ROOM = 30
"""The terms that the screens may add to the working set."""
_ADMITTED_SCORE = 3.0
_NEIGHBOUR = 0.15

_OPENING: Shares = {"norms": 0.5, "means": 2, "spreads": 1.5, "outcome": 1}
_FIRST_SCREEN: Shares = {"gradient": 13, "norms": 1}
_FIRST_STEPS: list[Shares] = [
    {"gradient": 3, "hessian": 1.5, "residuals": 0.5},
    {"gradient": 4.5, "hessian": 2.5, "residuals": 0.5},
]
SCREEN: Shares = {"gradient": 31, "gains": 2.5, "variances": 2.5}
STEPS: list[Shares] = [
    {"gradient": 3, "hessian": 1.5, "residuals": 0.5},
    {"gradient": 10, "hessian": 3},
    {"gradient": 9, "hessian": 4, "meat": 3},
]


@dataclass(frozen=True)
class Plan:
    steps: list[Shares]

    @classmethod
    def of(cls, *, last_extras: Shares) -> "Plan":
        return cls([*STEPS[:-1], {**STEPS[-1], **last_extras}])

    @property
    def exchanges(self) -> list[Shares]:
        return [_OPENING, _FIRST_SCREEN, *_FIRST_STEPS, SCREEN, *self.steps]


@dataclass(frozen=True)
class Screened:
    """Arrays follow all terms. Those of the working set are in the `solution` too."""

    solution: newton.Solution
    estimate: Floats
    se: Floats
    mismatch: float
    """The chance of totals as far from the pool's prediction, were the pool like the sites."""
    is_crowded: bool
    """Whether the working set had no room for a term that stood out."""
    penalty: float


def fit_sparse(
    exchanges: Exchanges, plan: Plan, pool: PublicPool, edges: Floats, wanted: Ints
) -> Procedure[Screened]:
    """The working set starts from the `wanted` terms, of which the intercept is the first."""
    slopes = len(exchanges.beta) - 1
    omega, penalty = _directions(pool, exchanges.options.penalty)
    pool = yield from _moved_to_sites(exchanges, pool, edges)
    wide, work, size = _without_intercept(omega), wanted.tolist(), 1.0
    room = len(work) + ROOM

    def screen(shares: Shares) -> Procedure[Noisy]:
        exchanges.radius = size * math.sqrt(slopes)
        return (yield from exchanges.ask("screening all terms", shares, wide))

    def block() -> tuple[Ints, Floats]:
        terms = np.array(sorted(work[:room]))
        exchanges.radius = math.sqrt(1 + 1.5 * len(terms) * size**2)
        return terms, pool.whitener(terms)

    first = yield from screen(_FIRST_SCREEN)
    size = size_exceeded_by(math.inf, first.totals["norms"])
    first_scores = first.totals["gradient"] / _usual_size(first, exchanges)
    work = _admitted(work, first_scores, omega)[: room - ROOM // 4]
    yield from newton.steer(exchanges, _FIRST_STEPS, *block())

    second = yield from screen(SCREEN)
    gain, meat = (
        shrunk(second.totals[name], second.totals[name].mean(), second.noise[name])
        for name in ("gains", "variances")
    )
    gradient = second.totals["gradient"]
    deviation = np.sqrt(np.maximum(meat, 0) + second.noise["gradient"])
    work = _admitted(work, gradient / deviation, omega)
    solution = yield from newton.solve(exchanges, plan.steps, *block())

    estimate, se = np.r_[0, -gradient / gain], np.r_[0, deviation / np.abs(gain)]
    estimate[solution.terms] = exchanges.beta[solution.terms]
    se[solution.terms] = np.sqrt(np.diag(solution.covariance))
    left_out = np.abs(estimate / se)[work[room:]]
    return Screened(
        solution=solution,
        estimate=estimate,
        se=se,
        mismatch=mismatch(exchanges, pool, omega, first_scores, solution),
        is_crowded=bool((left_out > selection_level(slopes)).any()),
        penalty=penalty,
    )


def selection_level(slopes: int) -> float:
    return math.sqrt(2 * math.log(max(slopes, 2)))


def _directions(pool: PublicPool, penalty: float | None) -> tuple[csr_array, float]:
    """Ω̂, with each row scaled so that the pool has unit variance along it."""
    x = pool.rows[:, 1:]
    slopes = np.arange(x.shape[1])
    found = precision_rows(x.copy(), slopes, "default", penalty, slopes)
    spread = (found.omega @ x.T).std(axis=1)
    return csr_array(diags_array(1 / np.where(spread > 0, spread, 1)) @ found.omega), found.penalty


def _without_intercept(matrix: csr_array) -> csr_array:
    return csr_array(hstack([csr_array((matrix.shape[0], 1)), matrix]))


def _moved_to_sites(exchanges: Exchanges, pool: PublicPool, edges: Floats) -> Procedure[PublicPool]:
    """Pay for the sites' means and spreads, so that the pool need only have their correlations."""
    slopes, reach = len(exchanges.beta) - 1, 1.1
    exchanges.radius = reach * math.sqrt(slopes)
    plain = _without_intercept(csr_array(diags_array(np.ones(slopes))))
    noisy = yield from exchanges.ask("moving the pool to the sites", _OPENING, plain, edges)
    totals, noise = noisy.totals, noisy.noise
    exchanges.start(noisy, edges)
    sizes = np.sqrt(np.r_[LADDER[0], LADDER] * np.r_[LADDER, LADDER[-1]])
    lost = totals["norms"] @ (1 - np.minimum(1, (reach / sizes) ** 2))
    weight = max(exchanges.rows[0] - max(lost, 0), exchanges.rows[0] / 100)
    shift = shrunk(totals["means"], 0.0, noise["means"]) / weight
    second = shrunk(totals["spreads"], totals["spreads"].mean(), noise["spreads"]) / weight
    centre, spread = pool.scaling
    exchanges.scaling = np.array(
        [centre + shift * spread, spread * np.sqrt(np.maximum(second - shift**2, 0.01))]
    )
    return replace(pool, scaling=exchanges.scaling)


def _usual_size(screen: Noisy, exchanges: Exchanges) -> float:
    """The standard deviation of a first score without an effect, from the noise and the rows."""
    share = 1 / (1 + math.exp(-exchanges.beta[0])) if exchanges.loss.has_link else 0.0
    row = share * (1 - share) if exchanges.loss.has_link else 0.4 * exchanges.cap**2
    return math.sqrt(screen.noise["gradient"] + exchanges.rows[0] * row)


def _admitted(work: list[int], scores: Floats, omega: csr_array) -> list[int]:
    """The working set, then the terms that stand out, then their neighbours in Ω̂."""
    sizes = np.abs(scores)
    strong = np.argsort(-sizes)[: np.sum(sizes > _ADMITTED_SCORE)]
    rows = np.abs(omega[strong].toarray())
    near = np.nonzero(rows > _NEIGHBOUR * omega.diagonal()[strong, None])[1]
    return list(dict.fromkeys([*work, *(strong + 1).tolist(), *(near + 1).tolist()]))
