"""The description round: row accounting and a study-wide standardisation."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from dissd.data.design.design import Design
from dissd.data.tables.codebook import Codebook
from dissd.numerics import double_double
from dissd.protocol.messages import Procedure
from dissd.protocol.options import RUNTIMES, Options
from dissd.protocol.queries.scaling import Describe, DescribeTotals
from dissd.strategy.imputation_start import survey_gaps
from dissd.strategy.prepare.codes import LabelledDesign
from dissd.strategy.prepare.kept_terms import kept_terms
from dissd.strategy.prepare.small_cells import within_limits, without_small_cells
from dissd.strategy.problem import INTERCEPT, Problem, Times
from dissd.strategy.study import Study
from dissd.support.errors import FederationError, InputError
from dissd.support.memory import require_memory
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Flags, Floats, Json
from dissd.support.wording import counted, listed

_FEW_TERMS = 50
_ROWS_PER_TERM = 10
_LARGE_LOSS_OF_ROWS = 0.2
_USUAL_WORKING_SET = 64
_LEAST_UNSCALED = 1e-10


def describe(study: Study, design: Design) -> Procedure[Problem]:
    notices: list[Notice] = []
    gaps = None
    if isinstance(design, LabelledDesign):
        book = study.codebook or Codebook({}, partial=True)
        study = dataclasses.replace(study, codebook=book.labelled(design.labels))
    if study.options.impute:
        design, gaps, notices = yield from survey_gaps(design)
    while True:
        query = Describe.of(
            design,
            apart=study.options.least_cell > 1 and not study.governed,
            incomplete=list(gaps.columns) if gaps and gaps.columns else None,
            governed=study.governed,
        )
        totals, infos = yield from query.ask("counting rows and standardising")
        _check_own_counts(design, infos)
        accounting = _accounting(design, totals)
        pruned, said = design.without_empty_levels(totals.levels)
        if pruned is design:
            break
        design = pruned
        notices += coded(Code.EMPTY_LEVEL, said)
    problem = _problem(study, design, totals, infos, accounting)
    problem = yield from without_small_cells(problem, totals)
    if gaps:
        problem = dataclasses.replace(
            problem, gaps=dataclasses.replace(gaps, shared=totals.shared_gaps)
        )
    _check_memory(problem)
    notices += _lost_rows(problem, infos)
    if problem.follow_up and problem.events == problem.rows and accounting["rows_unlabelled"]:
        raise InputError(
            f"no row is censored, and {counted(accounting['rows_unlabelled'], 'row')} lack the "
            "time or the event; give the censored rows both, or else remove those rows"
        )
    if totals.sites_with_repeats:
        notices.append(Notice(Code.REPEATED_PATIENTS, _repeats(round(totals.sites_with_repeats))))
    if study.options.random_intercepts and (problem.informative_sites < 2 or not design.intercept):
        raise InputError("--random-intercepts needs an intercept, and two or more sites with rows")
    if problem.intercept == "site":
        notices += coded(Code.IDLE_SITE, _uninformative_sites(problem, totals))
    return dataclasses.replace(problem, notices=tuple(notices))


def described(
    study: Study, design: Design, totals: DescribeTotals, infos: Mapping[str, Json]
) -> Problem:
    """Under a design that must stay as it is, such as a stored model's."""
    _check_own_counts(design, infos)
    return _problem(study, design, totals, infos, _accounting(design, totals))


def _check_own_counts(design: Design, infos: Mapping[str, Json]) -> None:
    for site, info in infos.items():
        try:
            counts = [info[key] for key in ("rows", "rows_used", "rows_unlabelled") if info]
            counts += (site_dropped(design, info) or {}).values()
            is_sound = all(type(count) is int for count in counts)
            is_sound = is_sound and (not info or isinstance(info["informs_slopes"], bool))
        except (LookupError, TypeError, ValueError):
            is_sound = False
        if not is_sound:
            raise FederationError(f"site '{site}' sent malformed row counts")


def _accounting(design: Design, totals: DescribeTotals) -> Json:
    rows, used, unlabelled = map(round, (totals.rows, totals.rows_used, totals.rows_unlabelled))
    counts = totals.dropped
    dropped = {design.columns[k]: round(counts[k]) for k in np.flatnonzero(counts > 0.5)}
    if not used:
        cause = f"empty cells in {_worst(dropped)}" if dropped else "no value for the outcome"
        raise InputError(
            f"no site has a complete row with the outcome '{design.outcome}', because of {cause}; "
            "use --impute 20, fill the gaps or leave those columns out"
        )
    return {"rows": rows, "rows_used": used, "rows_unlabelled": unlabelled, "dropped": dropped}


def _problem(
    study: Study,
    design: Design,
    totals: DescribeTotals,
    infos: Mapping[str, Json],
    accounting: Json,
) -> Problem:
    options, rows = study.options, accounting["rows_used"]
    mean, variance = double_double.mean_and_variance(rows, totals.total, totals.squares)
    (mean, offset), spread = (mean[:-1], mean[-1]), np.sqrt(variance[:-1])
    constant = spread <= 1e-14 * np.abs(mean)
    _check_outcome(options, design, mean[-1], constant[-1])
    if options.secure_sums and not options.standardise:
        _check_resolution(spread[~constant])

    has_own = options.site_intercepts or not options.family.has_intercept
    intercept = "site" if has_own else "shared" if design.intercept else "none"
    names = ((INTERCEPT,) if intercept == "shared" else ()) + design.terms
    if not (names or options.family.has_follow_up) or len(set(names)) < len(names):
        raise InputError(
            f"a column is named '{INTERCEPT}'; rename it" if names else "the model has no terms"
        )
    useless = constant & (mean == 0) if intercept == "none" else constant
    scaling = _scaling(options, intercept, mean, spread, useless)
    level = (mean[-1] - scaling[0, -1]) / scaling[1, -1]

    problem = Problem(
        study=study,
        design=design,
        intercept=intercept,
        names=names,
        rows=rows,
        scaling=scaling,
        moments=np.array([mean, spread])[:, :-1],
        level_counts=totals.levels,
        null_intercept=float(options.family.null_intercept(level, offset)),
        absorbed=round(totals.sites_with_rows) if intercept == "site" else 0,
        informative_sites=round(
            totals.informative_sites if intercept == "site" else totals.sites_with_rows
        ),
        select=choose_selection(options, len(design.terms), rows),
        forced=np.zeros(len(names), bool),
        accounting=accounting,
        site_info=infos,
        mean_weight=totals.weight / rows if options.weights and totals.weight else 1.0,
        level_rows=totals.level_rows if options.weights else totals.levels,
        patients=round(totals.clusters or 0) if options.cluster else None,
        events=round(rows * mean[-1]) if options.family.has_link else None,
        follow_up=None if totals.follow_up is None else Times.of(totals.follow_up[0], rows),
        has_binary_outcome=bool(np.isclose(spread[-1] ** 2, mean[-1] * (1 - mean[-1]), 1e-9, 0)),
    )
    constants = (np.flatnonzero(useless[:-1]) + problem.first_slope).tolist()
    problem = problem.ruling_out(dict.fromkeys(constants, "it is constant over all sites"))
    problem = dataclasses.replace(problem, forced=_forced_terms(problem))
    return within_limits(problem, totals)


def choose_selection(options: Options, slopes: int, rows: int) -> str:
    if options.select != "auto":
        return "all" if options.select == "all" else "sparse"
    return "all" if slopes <= _FEW_TERMS and rows >= _ROWS_PER_TERM * slopes else "sparse"


def _scaling(options: Options, intercept: str, mean: Floats, sd: Floats, useless: Flags) -> Floats:
    """Centres and spreads of the terms and the outcome. Only an intercept allows centring."""
    centre, spread = mean.copy(), sd.copy()
    if intercept == "none":
        centre, spread = np.zeros_like(mean), np.hypot(mean, sd)
    if not options.standardise:
        centre, spread = np.zeros_like(mean), np.ones_like(mean)
    spread[useless] = np.maximum(np.abs(mean[useless]), 1.0)
    if options.family.has_link:
        centre[-1], spread[-1] = 0.0, 1.0
    return np.array([centre, spread])


def _forced_terms(problem: Problem) -> Flags:
    forced = np.full(problem.term_count, problem.select == "all")
    forced[: problem.first_slope] = True
    forced[kept_terms(problem)] = True
    needed = int((forced & problem.usable).sum()) + problem.absorbed
    if problem.rows <= max(needed, 1):
        remedy = "use --select sparse, or keep fewer terms"
        if problem.accounting["dropped"] and not problem.options.impute:
            remedy = f"keep the rows with gaps by --impute 20, {remedy}"
        raise InputError(
            f"{counted(problem.rows, 'complete row')} cannot estimate "
            f"{counted(needed, 'coefficient')}; {remedy}"
        )
    return forced


def _check_memory(problem: Problem) -> None:
    """The sites' replies, and one site's working set if they all run on this machine."""
    sites, width = len(problem.study.sites), problem.term_count
    working = max(int(problem.forced.sum()), min(width, _USUAL_WORKING_SET))
    numbers = (sites + 8) * working * (width + working)
    if problem.study.settings.get("runtime") in RUNTIMES:
        numbers += problem.rows * 8 * working // sites
    require_memory(
        8 * numbers,
        f"a fit of {counted(problem.rows, 'row')} and {counted(width, 'term')} at "
        f"{counted(sites, 'site')}",
        "use --select sparse" if problem.select == "all" else "use fewer terms or a larger machine",
    )


def _check_resolution(spreads: Floats) -> None:
    if np.sort(np.minimum(spreads, 1.0))[:2].prod() < _LEAST_UNSCALED:
        raise InputError(
            "the values are too small for secure sums in their own units; leave out "
            "--no-standardise, or rescale them"
        )


def _check_outcome(options: Options, design: Design, mean: float, constant: bool) -> None:
    if constant and not options.family.can_fit_constant(mean):
        raise InputError(
            f"the outcome '{design.outcome}' is constant over the complete rows of all sites, "
            "so there is nothing to explain; check the outcome column"
        )


def site_dropped(design: Design, info: Json) -> dict[str, int] | None:
    """A site's dropped rows by column, or None if it withheld them."""
    if "dropped" not in info:
        return None
    return {design.columns[position]: count for position, count in info["dropped"]}


def _lost_rows(problem: Problem, infos: Mapping[str, Json]) -> list[Notice]:
    design, notices = problem.design, []
    rows, dropped = problem.accounting["rows"], problem.accounting["dropped"]
    hit = [
        site
        for site, info in infos.items()
        if sum((site_dropped(design, info) or {}).values())
        > _LARGE_LOSS_OF_ROWS * info.get("rows", 0)
    ]
    if hit or sum(dropped.values()) > _LARGE_LOSS_OF_ROWS * rows:
        where = (
            f", and over a fifth at {listed('site', hit, 3)}" if 0 < len(hit) < len(infos) else ""
        )
        remedy = (
            "An offset or a stratum is never imputed." if problem.gaps else "--impute 20 uses them."
        )
        text = (
            f"Complete cases lose {sum(dropped.values()):,} of the {counted(rows, 'row')}{where}, "
            f"to empty cells in {_worst(dropped)}. {remedy}"
        )
        notices.append(Notice(Code.LOST_ROWS, text))
    if idle := [site for site, info in infos.items() if info.get("rows_used") == 0]:
        text = (
            f"No complete row with the outcome '{design.outcome}' comes from "
            f"{listed('site', idle)}, so the estimates do not describe those patients."
        )
        notices.append(Notice(Code.IDLE_SITE, text))
    return notices


def _repeats(sites: int) -> str:
    return (
        f"At {counted(sites, 'site')} an identifier marks several rows. If they are one patient's, "
        "they are not independent and the intervals are too narrow; name it with --cluster."
    )


def _worst(dropped: Mapping[str, int]) -> str:
    return listed("column", sorted(dropped, key=lambda column: -dropped[column]), most=3)


def _uninformative_sites(problem: Problem, totals: DescribeTotals) -> list[str]:
    with_rows, informative = round(totals.sites_with_rows), round(totals.informative_sites)
    infos, has_intercepts = problem.site_info, problem.family.has_intercept
    if not informative and not has_intercepts:
        raise InputError("no site has an event with a second row at risk; use fewer strata")
    if not informative:
        raise InputError(
            "with --site-intercepts no site can inform the slopes: each has a single row or a "
            "single outcome; leave that option out"
        )
    named = [
        site for site, info in infos.items() if info.get("rows_used") and not info["informs_slopes"]
    ] * (problem.least_cell <= 1)  # Beside a site's name, the reason is a small count.
    idle = with_rows - informative
    who = listed("site", named, most=500) if len(named) == idle else counted(idle, "site")
    setting, reason = "With site intercepts", "having a single row, no events, or only events"
    if not has_intercepts:
        setting, reason = "As each site is a stratum", "having no event with a second row at risk"
    return [f"{setting}, {who} cannot inform the slopes, {reason}."] if idle else []
