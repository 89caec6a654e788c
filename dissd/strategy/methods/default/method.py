"""The default method from start to end: the rounds, the sparse model, then the intervals."""

from collections.abc import Iterator
from dataclasses import replace

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.imputation import Gaps, SharedRows
from dissd.protocol.queries.likelihood import Likelihood
from dissd.protocol.queries.path import Path
from dissd.protocol.queries.precision import Precision
from dissd.protocol.queries.step import Step
from dissd.selection.pruning import threshold
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.imputation.account import cautions, imputation_record
from dissd.strategy.imputation.chains import Chains, start_chains
from dissd.strategy.inference.balance import balanced, with_imbalances
from dissd.strategy.inference.intervals import infer
from dissd.strategy.inference.rare_terms import with_likelihoods
from dissd.strategy.inference.selection import with_selective_intervals
from dissd.strategy.methods.default import density, firth, guards
from dissd.strategy.methods.default.elastic_net import fit_net
from dissd.strategy.methods.default.rounds import Opening, run_rounds
from dissd.strategy.methods.method import Planned
from dissd.strategy.prepare.kept_terms import forced_terms
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, coded
from dissd.support.types import Ints


class DefaultMethod:
    def planned(self, options: Options, *, has_pool: bool) -> Iterator[Planned]:
        if options.impute:
            yield Planned(Gaps.outline())
            yield Planned(SharedRows.outline())
        yield Planned(Step.outline())
        if options.select != "all":
            yield Planned(Path.outline())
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
        guards.check_sites_have_rows(problem)
        problem, chains = start_chains(problem)
        may_leave = can_be_net(problem.options)
        ending = yield from run_rounds(problem, chains, may_leave=may_leave)
        if isinstance(ending, Opening):
            problem, ending = yield from _beyond_sparse(ending, chains)
        fit, directions = replace(ending[0], problem=problem), ending[1]
        if problem.gaps is not None:
            fit = replace(fit, imputation=imputation_record(problem, chains))
            fit = fit.noting(*cautions(problem, chains)) if chains else fit
        if directions is None:
            return fit
        directions = yield from balanced(problem, fit, directions)
        fit = yield from infer(problem, fit, directions, joint)
        if firth.is_completely_separated(problem, fit):
            return replace(fit, reasons=dict.fromkeys(range(problem.term_count), firth.NO_INTERVAL))
        fit, rare = yield from with_likelihoods(problem, fit, directions)
        level = threshold(problem.term_count)
        fit = with_selective_intervals(problem, fit, directions, rare, level)
        return with_imbalances(problem, fit, directions)


def can_be_net(options: Options) -> bool:
    return options.select != "grouped" and not (options.firth or options.random_intercepts)


def _beyond_sparse(
    opening: Opening, chains: Chains | None
) -> Procedure[tuple[Problem, tuple[Fit, Directions | None]]]:
    """All terms where the scores show many effects and the rows allow, and else the net."""
    problem = opening.problem
    keeps_all = (
        opening.cause is density.Cause.DENSE and density.rows_allow_all(problem) and chains is None
    )
    if keeps_all:
        problem = replace(problem, select="all", forced=forced_terms(problem, keeps_all=True))
        ending = yield from run_rounds(problem, None)
        assert not isinstance(ending, Opening)
    else:
        problem = replace(problem, select="sparse", forced=forced_terms(problem, keeps_all=False))
        ending = yield from fit_net(replace(opening, problem=problem))
    outcome = "all terms were kept" if keeps_all else "the model is an elastic net"
    said = [f"{opening.cause.value}, so {outcome}."] if opening.cause.value else []
    return problem, (ending[0].noting(*coded(Code.SELECTION, said)), ending[1])
