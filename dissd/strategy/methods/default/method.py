"""The default method from start to end: the rounds, the sparse model, then the intervals."""

from collections.abc import Iterator
from dataclasses import replace

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.imputation import Gaps, SharedRows
from dissd.protocol.queries.likelihood import Likelihood
from dissd.protocol.queries.precision import Precision
from dissd.protocol.queries.step import Step
from dissd.selection.pruning import threshold
from dissd.strategy.fitted import Fit
from dissd.strategy.imputation.account import cautions, imputation_record
from dissd.strategy.imputation.chains import start_chains
from dissd.strategy.inference.intervals import infer
from dissd.strategy.inference.rare_terms import with_likelihoods
from dissd.strategy.inference.selection import with_selective_intervals
from dissd.strategy.methods.default import firth
from dissd.strategy.methods.default.rounds import run_rounds
from dissd.strategy.methods.method import Planned
from dissd.strategy.problem import Problem
from dissd.support.types import Ints


class DefaultMethod:
    def planned(self, options: Options, *, has_pool: bool) -> Iterator[Planned]:
        if options.impute:
            yield Planned(Gaps.outline())
            yield Planned(SharedRows.outline())
        yield Planned(Step.outline())
        if options.family.loss_type.has_link:
            yield Planned(Likelihood.outline(site_is_cluster=options.se == "cluster"))
        if not has_pool and options.select != "all":
            yield Planned(Precision.outline(), "costs" if options.sharded else "is_harmless")

    def idle_options(self, problem: Problem) -> Iterator[str]:
        options = problem.options
        if problem.select == "all":
            given = {"--penalty": options.penalty is not None, "--sharded": options.sharded}
            given["--master"] = options.master is not None
            for name in (name for name, is_given in given.items() if is_given):
                yield f"{name} had no effect, as all terms are kept. Add --select sparse."
        elif options.sharded and options.master is not None:
            yield "--master had no effect, as --sharded shares the precision matrix out."

    def fit(self, problem: Problem, joint: Ints) -> Procedure[Fit]:
        problem, chains = start_chains(problem)
        fit, directions = yield from run_rounds(problem, chains)
        if problem.gaps is not None:
            fit = replace(fit, imputation=imputation_record(problem, chains))
            fit = fit.noting(*cautions(problem, chains)) if chains else fit
        if directions is None:
            return fit
        fit = yield from infer(problem, fit, directions, joint)
        if firth.is_completely_separated(problem, fit):
            return replace(fit, reasons=dict.fromkeys(range(problem.term_count), firth.NO_INTERVAL))
        fit, rare = yield from with_likelihoods(problem, fit, directions)
        level = threshold(problem.term_count)
        return with_selective_intervals(problem, fit, directions, rare, level)
