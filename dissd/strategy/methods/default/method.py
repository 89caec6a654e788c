"""The default method from start to end: the rounds, the sparse model, then the intervals."""

from collections.abc import Iterator

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.precision import Precision
from dissd.protocol.queries.step import Step
from dissd.strategy.fit import Fit
from dissd.strategy.inference.intervals import infer
from dissd.strategy.methods.default.rounds import run_rounds
from dissd.strategy.methods.method import Planned
from dissd.strategy.problem import Problem
from dissd.support.types import Ints


class DefaultMethod:
    def planned(self, options: Options, *, has_pool: bool) -> Iterator[Planned]:
        yield Planned(Step.outline())
        if not has_pool and options.select != "all":
            yield Planned(Precision.outline(), "costs" if options.sharded else "is_harmless")

    def fit(self, problem: Problem, joint: Ints) -> Procedure[Fit]:
        fit, directions = yield from run_rounds(problem)
        return fit if directions is None else (yield from infer(problem, fit, directions, joint))
