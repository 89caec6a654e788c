"""Warnings that the chosen standard errors do not suit the data."""

from collections.abc import Iterator

from dissd.protocol.queries.intervals import IntervalTotals
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice

_FEW_CLUSTERS = 20
_FEW_RANDOM_INTERCEPTS = 8
_TOLERATED_DISPERSION = 1.2
"""It takes a 95% interval down to 93%."""


def few_clusters(problem: Problem) -> Iterator[Notice]:
    options, sites = problem.options, problem.informative_sites
    count, noun = (sites, "sites") if options.se == "cluster" else (problem.patients, "clusters")
    if count is not None and count < _FEW_CLUSTERS:
        yield Notice(
            Code.FEW_CLUSTERS,
            f"Standard errors clustered on only {count} {noun} are unstable and tend to be too "
            f"small; they need about {_FEW_CLUSTERS} or more {noun} of similar size.",
        )
    if options.random_intercepts and sites < _FEW_RANDOM_INTERCEPTS:
        yield Notice(
            Code.FEW_CLUSTERS,
            f"With only {sites} sites, the spread of their intercepts is poorly known and tends to "
            "be too small. So do the intervals of the intercept and of terms that vary mostly "
            "between sites; --site-intercepts needs no such estimate.",
        )


def excess_dispersion(problem: Problem, totals: IntervalTotals) -> float:
    """How many times more the counts vary than the model says, or 1 if that may be chance."""
    if not problem.family.may_be_overdispersed:
        return 1.0
    dispersion = totals.psi_squares / max(totals.weight, 1e-300)
    return (
        dispersion
        if dispersion > max(_TOLERATED_DISPERSION, 1 + 4 * (2 / problem.rows) ** 0.5)
        else 1.0
    )


def overdispersion(problem: Problem, fit: Fit, totals: IntervalTotals) -> Iterator[Notice]:
    """`--se model` and random intercepts trust the model's variance of a count."""
    if problem.options.method == "paper" or (dispersion := excess_dispersion(problem, totals)) == 1:
        return
    if problem.options.random_intercepts and not fit.loss.has_shape:
        yield Notice(
            Code.OVERDISPERSION,
            f"The counts vary {dispersion:.1f} times as much as Poisson's model says. Random "
            "intercepts take that for differences between sites, so their spread is too large, "
            "and the rate ratios may move with it. Use --loss negative-binomial.",
        )
    if problem.options.se == "model":
        yield Notice(
            Code.OVERDISPERSION,
            f"The counts vary {dispersion:.1f} times as much as the model says, so the intervals "
            f"of --se model are about {dispersion**0.5:.1f} times too narrow. Leave --se out.",
        )
