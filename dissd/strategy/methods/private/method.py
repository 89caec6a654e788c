"""The private method from start to end. It asks the sites for nothing exact, not even a count."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from dissd.data.design.design import Design
from dissd.families import Widths
from dissd.numerics import zcdp
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.private_options import honest_sites
from dissd.protocol.queries.intervals import IntervalTotals
from dissd.protocol.queries.private import MOST_MATRIX_WIDTH, Private
from dissd.strategy.fitted import Fit, Inference
from dissd.strategy.methods.method import Planned
from dissd.strategy.methods.private import all_terms, cautions, sparse
from dissd.strategy.methods.private.exchanges import Exchanges, Shares
from dissd.strategy.methods.private.newton import Solution
from dissd.strategy.methods.private.public import PublicPool, outcome_edges
from dissd.strategy.model import Model
from dissd.strategy.prepare.scaling import choose_selection
from dissd.strategy.problem import INTERCEPT, Problem
from dissd.strategy.study import Study
from dissd.support.errors import InputError
from dissd.support.types import Ints, Json

_MANY_ROWS = 10**9


def planned(options: Options) -> Iterator[Planned]:
    yield Planned(Private.outline(loss=options.family.loss(Widths())))


def private_selection(options: Options, slopes: int) -> str:
    """`all` or `sparse`, by the terms alone, since the rows are not known."""
    return choose_selection(options, slopes, _MANY_ROWS)


class PrivateFit:
    """Building one checks all that can be checked before any budget is spent."""

    def __init__(self, study: Study, design: Design) -> None:
        options, sites = study.options, len(study.sites)
        self.problem = _problem(study, design)
        """Its rows and its scaling are known only once `run` has ended."""
        self._honest = honest_sites(options.honest_sites, sites, masked=options.secure_sums)
        self._pool, self._edges = PublicPool.of(study, design), outcome_edges(design)
        loss = options.family.loss(Widths())
        tails: Shares = {"outcome": 1.5} if loss.is_quadratic else {}
        self._noise_share = 0.0
        self._plan = (
            all_terms.Plan.of(has_pool=bool(study.pool), last_extras=tails)
            if self.problem.select == "all"
            else sparse.Plan.of(last_extras=tails)
        )
        self._exchanges = Exchanges(
            options=options,
            design=design.text,
            loss=loss,
            surplus=sites / self._honest,
            plan=self._plan.exchanges,
            scaling=self._pool.scaling,
            beta=np.zeros(self.problem.term_count),
        )

    def _wanted_terms(self, joint: Ints) -> Ints:
        """The terms that are fitted together from the start."""
        wanted = np.union1d(np.flatnonzero(self.problem.forced), joint)
        most = MOST_MATRIX_WIDTH - sparse.ROOM * (self.problem.select == "sparse")
        if len(wanted) > most:
            raise InputError(
                f"--private can keep or test at most {most - 1} terms, not {len(wanted) - 1}; "
                "name fewer, or use --select sparse"
            )
        self._pool.check_distinct(self.problem.names, wanted)
        return wanted

    def run(self, joint: Ints) -> Procedure[Fit]:
        exchanges, pool, plan, screened = self._exchanges, self._pool, self._plan, None
        wanted = self._wanted_terms(joint)
        # Any site that would refuse the study does so here, before another has spent anything.
        intercept = csr_array(np.eye(1, self.problem.term_count))
        yield from exchanges.ask("checking the sites' budgets", {}, intercept)
        if isinstance(plan, all_terms.Plan):
            solution = yield from all_terms.fit_all_terms(exchanges, plan, pool, self._edges)
        else:
            screened = yield from sparse.fit_sparse(exchanges, plan, pool, self._edges, wanted)
            solution = screened.solution
        rows = max(round(exchanges.rows[0]), 1)
        self.problem = dataclasses.replace(
            self.problem,
            rows=rows,
            scaling=np.column_stack([exchanges.scaling, [0.0, 1.0]]),
            accounting={"rows": rows, "rows_used": rows, "rows_unlabelled": 0, "dropped": {}},
        )
        fit = self._fit(solution, screened, joint)
        if failure := cautions.failure(solution, screened):
            return fit.failing(*failure)
        return fit.noting(*cautions.notices(self.problem, solution))

    def account(self) -> Json:
        """The record's `privacy`."""
        options, exchanges = self.problem.options, self._exchanges
        return {
            "epsilon": options.private,
            "delta": options.privacy_delta,
            "honest_sites": self._honest,
            "rho": exchanges.budget * zcdp.UNIT,
            "rows_noise": exchanges.rows[1],
            "residual_cap": None if exchanges.loss.has_link else exchanges.cap,
            "noise_share": self._noise_share,
            "releases": exchanges.releases,
        }

    def _fit(self, solution: Solution, screened: sparse.Screened | None, joint: Ints) -> Fit:
        problem, terms, covariance = self.problem, solution.terms, solution.covariance
        beta, settings = self._exchanges.beta.copy(), dict[str, object]()
        estimate, se = self._exchanges.beta, np.sqrt(np.diag(covariance))
        is_kept = np.ones(len(terms), bool)
        if screened:
            level = sparse.selection_level(problem.term_count - 1)
            is_kept = (np.abs(estimate[terms]) >= level * se) | problem.forced[terms]
            estimate, se, weak = screened.estimate, screened.se, ~is_kept
            pull = np.linalg.solve(covariance[np.ix_(weak, weak)], beta[terms[weak]])
            beta[terms] = np.where(is_kept, beta[terms] - covariance[:, weak] @ pull, 0.0)
            facts = {"rows": len(self._pool.rows), "penalty": screened.penalty}
            settings["pool"] = {"source": "coordinator", **facts}
        self._noise_share = float(np.median(solution.noise_share))
        at, origin = is_kept | np.isin(terms, joint), problem.origin[terms] * is_kept
        nothing, df = np.zeros(0), np.full(len(se), np.inf)
        df[terms] = solution.df
        inference = Inference(
            estimate=estimate,
            se=se,
            df=df,
            joint=terms[at],
            covariance=covariance[np.ix_(at, at)],
            totals=IntervalTotals(0, 0, 0, nothing, nothing, nothing, nothing, nothing),
            intercept_se=float(np.sqrt(origin @ covariance @ origin)),
        )
        return Fit(
            model=Model(problem.family.loss(Widths(given=solution.cap))),
            beta=beta,
            support=terms[is_kept],
            status="completed",
            inference=inference,
            reasons=cautions.withheld(problem, solution, self._pool.is_binary),
            settings=settings,
        )


def _problem(study: Study, design: Design) -> Problem:
    names = (INTERCEPT, *design.terms)
    select = private_selection(study.options, len(design.terms))
    if select == "sparse" and not study.pool:
        raise InputError(
            "a sparse model under --private needs a public pool of covariate rows; give one with "
            "--unlabelled, or name fewer terms and use --select all"
        )
    problem = Problem(
        study=study,
        design=design,
        intercept="shared",
        names=names,
        rows=0,
        scaling=np.ones((2, len(names))),
        null_intercept=0.0,
        absorbed=0,
        informative_sites=len(study.sites),
        select=select,
        forced=np.full(len(names), select == "all"),
        accounting={},
        site_info={site: {} for site in study.sites},
    )
    for name in (INTERCEPT, *study.options.keep):
        problem.forced[problem.positions(name)] = True
    return problem
