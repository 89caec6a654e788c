"""Getting Ω̂ from the pool, wherever it lies: at the coordinator, at some sites, or nowhere."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack, issparse, vstack

from dissd.data.design.cases import Cases
from dissd.data.tables.storage import Numbers
from dissd.data.tables.table import Table
from dissd.imputation.equations import Equations
from dissd.imputation.gapped import GappedRows
from dissd.imputation.noise import RandomNoise
from dissd.imputation.pool import completed_pool
from dissd.numerics.net.hessian import PoolCorrelations
from dissd.numerics.precision.rows import LEAST_POOL_ROWS, placed, precision_rows, share_of
from dissd.numerics.shifted import Pool, standardised_pool, varying_columns
from dissd.protocol.messages import Answer, Procedure
from dissd.protocol.queries.precision import Precision
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError, InputError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import AnyArray, Ints, Json
from dissd.support.wording import counted, listed


@dataclass(frozen=True)
class PoolPrecision:
    omega: csr_array
    """Ω̂ over all terms, with a unit row for the intercept and zeros for unusable terms."""
    facts: Json
    """Where it came from, for the result's settings."""
    notices: list[Notice]


def estimate_precision(
    problem: Problem, equations: Equations | None = None
) -> Procedure[PoolPrecision]:
    """`equations` complete the pool's rows, with --impute."""
    said: list[str] = []
    usable = np.flatnonzero(problem.usable[problem.first_slope :])
    parts = _own_rows(problem, equations, said)
    pool = standardised_pool(parts, *problem.scaling[:, :-1]) if parts else None
    found: tuple[csr_array, Json] | None = None
    if pool is not None and len(usable):
        found = _at_coordinator(problem, pool, usable, said)
    elif len(usable):
        found = yield from _at_sites(problem, usable, equations)
    if found is None:
        found = csr_array(diags_array(np.ones(len(usable)))), {"source": "none"}
        if len(usable) > 1:
            said.append(
                "There was no pool of covariate rows, as the coordinator has none and no site "
                "would compute rows of the precision matrix. Terms are adjusted only for those in "
                "the working set; give the coordinator an unlabelled file to do better."
            )
    omega, facts = found
    if raised := facts.get("raised"):
        said.append(
            f"The pool is too small or too collinear for the penalty in {counted(raised, 'row')} "
            "of the precision matrix, so their penalty was raised."
        )
    intercept = np.zeros(problem.term_count)
    intercept[: problem.first_slope] = 1.0
    at = usable + problem.first_slope
    omega = csr_array(placed(omega, at, at, (problem.term_count,) * 2) + diags_array(intercept))
    return PoolPrecision(omega, facts, coded(Code.POOL, said))


def pool_correlations(problem: Problem, equations: Equations | None) -> PoolCorrelations:
    """The correlations of all terms in the coordinator's own pool, if it has one."""
    if not (parts := _own_rows(problem, equations, [])):
        return PoolCorrelations(None)
    if any(map(issparse, parts)):
        rows = vstack([csr_array(part) for part in parts], "csr")
        return PoolCorrelations(
            hstack([csr_array((rows.shape[0], problem.first_slope)), rows], "csr")
        )
    return PoolCorrelations(np.pad(np.vstack(parts), ((0, 0), (problem.first_slope, 0))))


def _own_rows(problem: Problem, equations: Equations | None, said: list[str]) -> list[Numbers]:
    parts = []
    for table in problem.study.pool:
        try:
            x, _, complete = problem.design.covariates(table, unknown_levels="drop")
        except InputError as error:
            where = f"the pool ({table.source})" if table.source else "the pool"
            raise InputError(f"{where}: {error.message}", private=error.private) from None
        parts.append(_completed(problem, equations, table) if equations and len(x) else x)
        if table is problem.study.pool[0] and len(x) < 0.8 * len(complete):
            said.append(
                f"Only {len(x):,} of the {counted(len(complete), 'unlabelled row')} are used; the "
                "others have an empty cell, or a level that no labelled row has, in "
                f"{listed('column', problem.design.culprits(table), 3)}."
            )
    if sum(map(len, parts)) < LEAST_POOL_ROWS:
        if parts:
            said.append(
                f"The pool has fewer than {LEAST_POOL_ROWS} complete rows and was not used."
            )
        return []
    return parts


def _completed(problem: Problem, equations: Equations, table: Table) -> Numbers:
    design, scaling = problem.design, problem.scaling[:, :-1]
    cases = Cases(design.plan, design.columns, table, ())
    shared = problem.intercept == "shared"
    rows = GappedRows.of(
        design, cases, cases.complete, equations.targets, scaling, intercept=shared
    )
    return completed_pool(equations, rows, RandomNoise(equations.seed))


def _at_coordinator(
    problem: Problem, pool: Pool, usable: Ints, said: list[str]
) -> tuple[csr_array, Json]:
    options = problem.options
    constant = usable[~varying_columns(pool)[usable]]
    if len(constant):
        names = [problem.design.terms[k] for k in constant]
        said.append(
            f"The pool is constant in {listed('term', names)}, so it says nothing of how other "
            "terms go with them."
        )
    found = precision_rows(pool, usable, options.method, options.penalty, np.arange(len(usable)))
    facts = {"rows": len(pool), "penalty": found.penalty, "raised": found.raised}
    return found.omega, {"source": "coordinator", **facts}


def _at_sites(
    problem: Problem, usable: Ints, equations: Equations | None
) -> Procedure[tuple[csr_array, Json] | None]:
    """Ask the likeliest sites, and share the rows out again among those that do not refuse."""
    options, master = problem.options, problem.master
    refused: set[str] = set()
    sharers = _sharers(problem, refused) if master is None or options.sharded else [master]
    while sharers:
        query = Precision(
            **problem.frame,
            **(equations.first().fields if equations else {}),
            method="paper" if options.method == "paper" else "default",
            penalty=options.penalty,
            sharers=sharers,
            usable=usable,
        )
        label = "rows of the precision matrix"
        answer = yield from query.ask(label, sites=tuple(sharers), optional=True)
        if not answer.refused:
            return _assembled(answer, sharers, len(usable))
        refused |= answer.refused.keys()
        # Without policies a site refuses only for lack of rows, and the master has the most.
        is_hopeless = sharers == [master] and not problem.study.governed
        sharers = [] if is_hopeless else _sharers(problem, refused)
    return None


def _sharers(problem: Problem, refused: set[str]) -> list[str]:
    rows = {
        site: info["rows_used"] + info["rows_unlabelled"]
        for site, info in problem.site_info.items()
        if "rows_used" in info and site not in refused
    }
    # A much smaller site would give its terms much worse rows.
    enough = max(rows.values(), default=0) / 2
    willing = sorted(set(problem.study.sites) - refused)
    return [site for site in willing if rows.get(site, enough) >= enough]


def _assembled(answer: Answer, sharers: list[str], count: int) -> tuple[csr_array, Json]:
    omega = csr_array((count, count))
    for site in sharers:
        share = share_of(site, sharers, count)
        if not all(isinstance(value, int | float) for value in answer.info[site].values()):
            raise FederationError(f"site '{site}' sent malformed facts about its pool")
        block = _sent_rows(site, answer.own[site], (len(share), count))
        omega = omega + placed(block, share, np.arange(count), (count, count))
    infos = [answer.info[site] for site in sharers]
    return omega, {
        "source": "sites",
        "sites": sharers,
        "rows": min((info["rows"] for info in infos if "rows" in info), default=None),
        "penalty": max((info["penalty"] for info in infos if "penalty" in info), default=None),
        "raised": sum(info.get("raised", 0) for info in infos),
    }


def _sent_rows(site: str, own: Mapping[str, AnyArray], shape: tuple[int, int]) -> csr_array:
    try:
        block = csr_array((own["values"], own["columns"], own["starts"]), shape=shape, copy=True)
        block.check_format()
    except (KeyError, ValueError):
        raise FederationError(
            f"site '{site}' sent malformed rows of the precision matrix"
        ) from None
    return block
