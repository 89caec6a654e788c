"""The paper's method from start to end: a start, a fixed number of steps, then the intervals."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Widths
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries import paper
from dissd.protocol.queries.precision import Precision
from dissd.protocol.queries.scaling import Describe
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.inference.intervals import infer
from dissd.strategy.methods.method import Planned
from dissd.strategy.methods.paper.progress import judged, overshot
from dissd.strategy.methods.paper.start import starting_value
from dissd.strategy.methods.paper.steps import run_steps
from dissd.strategy.prepare.pool import estimate_precision
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Ints


class PaperMethod:
    def planned(self, options: Options, *, has_pool: bool) -> Iterator[Planned]:
        loss = options.family.loss(Widths())
        if not has_pool:
            yield Planned(Precision.outline(), "costs")
        if options.start == "local" and options.master is None:
            yield Planned(Describe.outline(), at_master=True, extras_for="choosing the master site")
        if options.start == "local":
            yield Planned(paper.LocalStart.outline(), at_master=True)
        has_width = options.delta or (options.bandwidth and options.start == "local")
        tunes_threshold = options.select != "all" and options.threshold is None
        if (options.is_robust and not has_width) or tunes_threshold:
            yield Planned(paper.Scale.outline(loss=loss))
        if options.start == "proximal":
            yield Planned(paper.Proximal.outline())
        yield Planned(paper.PaperStep.outline(loss=loss))

    def idle_options(self, problem: Problem) -> Iterator[str]:
        if problem.options.threshold and problem.select == "all":
            yield "--threshold had no effect, as all terms are kept. Add --select sparse."
        if problem.options.max_rounds != Options.max_rounds:
            yield "--max-rounds had no effect, as the paper's method takes --steps steps."

    def fit(self, problem: Problem, joint: Ints) -> Procedure[Fit]:
        pool = yield from estimate_precision(problem)
        omega = _symmetric(pool.omega) if problem.options.penalty is None else pool.omega
        start, chosen = yield from starting_value(problem)
        fit, debiased, lengths = yield from run_steps(problem, omega, start)
        settings = {"pool": pool.facts} | chosen | fit.settings
        fit = dataclasses.replace(fit, settings=settings, notices=(*pool.notices, *fit.notices))
        if fit.failure:
            return fit
        directions = Directions(
            omega, fit.support, np.zeros((len(fit.support), problem.term_count))
        )
        try:
            fit = yield from infer(problem, fit, directions, joint)
        except InputError as error:
            # So far from the fit, the rows that still count may be too few to tell terms apart.
            if isinstance(error, RefusalError) or lengths[-1] <= lengths[0]:
                raise
            return overshot(fit, "the steps did not shrink")
        assert fit.inference
        fit = judged(problem.ruling_out(fit.reasons), fit, lengths, fit.inference.totals)
        inference = fit.inference and dataclasses.replace(fit.inference, estimate=debiased)
        return dataclasses.replace(fit, inference=inference)


def _symmetric(omega: csr_array) -> csr_array:
    """The larger in size of each pair of mirrored entries, since the penalty shrinks both."""
    mirrored = csr_array(omega.T)
    return csr_array(omega + (mirrored - omega).multiply(abs(mirrored) > abs(omega)))
