"""The private fit that keeps every term."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dissd.protocol.messages import Procedure
from dissd.strategy.methods.private import newton
from dissd.strategy.methods.private.denoise import floored, size_exceeded_by
from dissd.strategy.methods.private.exchanges import Exchanges, Shares, tail_rows
from dissd.strategy.methods.private.public import PublicPool
from dissd.support.types import Floats

_MOMENTS: Shares = {"moments": 3}
_OPENING: Shares = {"norms": 1, "outcome": 1}
STEPS: list[Shares] = [
    {"gradient": 3, "hessian": 2, "residuals": 0.5},
    {"gradient": 4, "hessian": 2, "residuals": 1},
    {"gradient": 6, "hessian": 3, "residuals": 1},
    {"gradient": 25, "hessian": 7},
    {"gradient": 27, "hessian": 9, "meat": 8},
]


@dataclass(frozen=True)
class Plan:
    """The exchanges, in order, with their shares of the budget in about per cent."""

    corrections: list[Shares]
    steps: list[Shares]

    @classmethod
    def of(cls, *, has_pool: bool, last_extras: Shares) -> "Plan":
        return cls([] if has_pool else [_MOMENTS] * 2, [*STEPS[:-1], {**STEPS[-1], **last_extras}])

    @property
    def exchanges(self) -> list[Shares]:
        return [*self.corrections, _OPENING, *self.steps]


def fit_all_terms(
    exchanges: Exchanges, plan: Plan, pool: PublicPool, edges: Floats
) -> Procedure[newton.Solution]:
    terms = np.arange(len(exchanges.beta))
    whitener, exchanges.radius = pool.whitener(terms), math.sqrt(1.5 * len(terms))
    for shares in plan.corrections:
        noisy = yield from exchanges.ask("learning the terms' scales", shares, csr_array(whitener))
        moments = floored(noisy.totals["moments"], math.sqrt(len(terms) * noisy.noise["moments"]))
        back = np.linalg.inv(whitener)
        whitener = pool.whitener(terms, back @ moments @ back.T)
    noisy = yield from exchanges.ask("choosing the bounds", _OPENING, csr_array(whitener), edges)
    exchanges.start(noisy, edges)
    size = size_exceeded_by(tail_rows(exchanges.budget), noisy.totals["norms"])
    exchanges.radius = math.sqrt(len(terms)) * size
    return (yield from newton.solve(exchanges, plan.steps, terms, whitener))
