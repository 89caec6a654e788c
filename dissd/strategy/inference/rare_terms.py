"""Intervals for terms on which few events bear, from the likelihood along each one's direction.

A sandwich collapses where a term's carriers have no event, and the normal distribution is far too
thin in the tail that an adjustment for many terms looks at.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import ndtr, ndtri, stdtrit

from dissd.imputation.gapped import terms_of
from dissd.numerics.saddlepoint import Cumulants, Lines
from dissd.numerics.shapes import Shapes
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.likelihood import SHIFTS, Likelihood, LikelihoodTotals
from dissd.strategy.fitted import Directions, Fit, Inference
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Flags, Floats, Ints, Json
from dissd.support.wording import listed

_TOLERATED_TAIL_ERROR = 0.7
"""Edgeworth's estimate of the error in the log of a normal tail area."""
_LEAST_CRITICAL_Z = 2.8
_PARTNER_SHARE = 0.15
"""Another rare term's carriers count as a line's own if they move this much with it."""


@dataclass(frozen=True)
class Likelihoods:
    """The lines of some terms. A shift of t on one is a coefficient of `start + t / gap`."""

    terms: Ints
    lines: Lines
    start: Floats
    gap: Floats

    def among(self, terms: Ints) -> "Likelihoods":
        at = np.flatnonzero(np.isin(self.terms, terms))
        return Likelihoods(self.terms[at], self.lines.take(at), self.start[at], self.gap[at])

    def bound(self, pivot: Floats) -> Floats:
        """The coefficients that the data lie so many standard errors above."""
        return self.start + self.lines.bound(pivot) / self.gap


def with_likelihoods(
    problem: Problem, fit: Fit, directions: Directions
) -> Procedure[tuple[Fit, Likelihoods | None]]:
    """One more exchange, if any term needs it."""
    inference = fit.inference
    assert inference is not None
    if (shapes := directions.shapes) is None:
        return fit, None
    problem = problem.ruling_out(fit.reasons)
    in_model = np.isin(np.arange(problem.term_count), fit.support)
    is_rare = _are_rare(problem, inference, shapes, in_model)
    if problem.options.se in ("hc0", "model") and (textbook := is_rare & in_model).any():
        # These options ask for the textbook's numbers, which exist for a term that was fitted.
        textbook[fit.prior.terms] = False
        fit, is_rare = fit.noting(*_few_events(problem, textbook)), is_rare & ~textbook
    is_rare[fit.prior.terms] = (in_model & problem.usable_slopes)[fit.prior.terms]
    if not is_rare.any():
        return fit, None

    terms = np.r_[np.flatnonzero(is_rare & in_model), np.flatnonzero(is_rare & ~in_model)]
    query, scale = _query(problem, fit, directions, shapes, terms)
    totals = yield from query.ask(f"the likelihoods of rare terms: {len(terms)}")
    lines = _lines(problem, inference, totals, terms, scale)
    if inference.missing_share is not None:
        lines = replace(lines, dispersion=lines.dispersion * _cost_of_gaps(inference, terms))
    found = Likelihoods(terms, lines, fit.beta[terms], shapes.gap[terms])
    counts = _counts(problem, totals, shapes, terms)
    return replace(fit, inference=_replaced(problem, inference, found, query.fitted, counts)), found


def _cost_of_gaps(inference: Inference, terms: Ints) -> Floats:
    """What multiplies the variance of the first imputation's lines, with Student's t for few."""
    assert inference.missing_share is not None
    assert inference.totals.scores is not None
    share = np.minimum(inference.missing_share[terms], 0.99)
    df = (len(inference.totals.scores) - 1) / np.maximum(share, 1e-4) ** 2
    return np.asarray((stdtrit(df, 0.975) / ndtri(0.975)) ** 2 / (1 - share))


def _are_rare(problem: Problem, inference: Inference, shapes: Shapes, in_model: Flags) -> Flags:
    """The slopes whose score is too skewed for a normal tail, at the level of Holm's first test."""
    totals, slopes = inference.totals, problem.usable_slopes
    assert totals.own_information is not None
    # Counts with a large mean or variance rest on no more than their rows.
    information = totals.information**2 / np.maximum(totals.own_information, 1e-300)
    dispersion = problem.family.dispersion(totals.psi_squares / max(totals.weight, 1e-300))
    sample = (problem.patients or problem.rows) / problem.rows
    information = sample * np.minimum(information / max(dispersion, 1.0), problem.rows)
    # Few events may bear on a balanced term of the model too, through a rare reference level.
    size = np.maximum(np.abs(shapes.skewness), (in_model & shapes.is_binary) * shapes.gap / 2)
    critical = max(-ndtri(0.025 / max(slopes.sum(), 1)), _LEAST_CRITICAL_Z)
    is_skewed = size * critical**3 / 6 > _TOLERATED_TAIL_ERROR * np.sqrt(information)
    return np.asarray(is_skewed & slopes & (information > 0))


def _query(
    problem: Problem, fit: Fit, directions: Directions, shapes: Shapes, terms: Ints
) -> tuple[Likelihood, Floats]:
    """The request, and the factor on each direction by which a shift of 1 is one `gap`."""
    assert fit.inference is not None
    totals = fit.inference.totals
    assert totals.own_information is not None
    scale = totals.information[terms] / totals.own_information[terms] / shapes.gap[terms]
    omega = csr_array(diags_array(scale) @ directions.omega[terms])
    correction = directions.correction[:, terms] * scale

    reach = shapes.gap * shapes.is_rare / _PARTNER_SHARE
    outside = (abs(omega) @ diags_array(reach) > 1).nonzero()
    inside = np.nonzero(np.abs(correction.T) * reach[directions.block] > 1)
    partners = np.hstack([outside, (inside[0], directions.block[inside[1]])]).astype(np.int64)
    query = Likelihood(
        **problem.frame,
        **fit.model.unpenalised().fields(),
        terms=directions.block,
        site_is_cluster=problem.options.se == "cluster",
        beta=fit.beta[directions.block],
        lines=terms,
        fitted=int(np.isin(terms, fit.support).sum()),
        omega_values=omega.data,
        omega_columns=omega.indices,
        omega_starts=omega.indptr,
        correction=correction,
        bases=shapes.base,
        partners=partners,
    )
    return query, scale


def _lines(
    problem: Problem, inference: Inference, totals: LikelihoodTotals, terms: Ints, scale: Floats
) -> Lines:
    sums = inference.totals
    assert sums.own_information is not None
    at_fit = np.maximum(totals.information[:, SHIFTS == 0][:, 0], 1e-300)
    whole = scale**2 * sums.own_information[terms]
    lines = Lines(
        cumulants=Cumulants(SHIFTS, totals.information, np.maximum(whole - at_fit, 0.0)),
        score=-scale * sums.score[terms],
        span=np.clip(totals.cubes / at_fit, 0.01, 3.0),
        dispersion=np.ones(len(terms)),
    )
    options = problem.options
    is_plain = not (options.weights or options.cluster or options.se == "cluster")
    if options.se == "model" or (is_plain and not options.family.may_be_overdispersed):
        return lines
    # A term's own sandwich may raise the variance that all rows suggest for it, but not lower it.
    own = scale**2 * sums.meat[terms] / np.maximum(whole, lines.information)
    return replace(lines, dispersion=np.maximum(_pooled_dispersion(problem, totals) / at_fit, own))


def _pooled_dispersion(problem: Problem, totals: LikelihoodTotals) -> Floats:
    """The variance of each line's carriers' score, if all pairs of a cluster correlate alike."""
    alone = problem.family.dispersion(totals.psi_squares / totals.sd_squares)
    pairs = totals.cluster_sd_squares - totals.sd_squares
    shared = (totals.cluster_psi_squares - totals.psi_squares) / pairs if pairs > 1e-6 else 0.0
    together = totals.cluster_variance - totals.variance
    return np.asarray(
        np.maximum(alone * totals.variance + np.clip(shared, 0, alone) * together, 1e-300)
    )


def _replaced(
    problem: Problem, inference: Inference, found: Likelihoods, fitted: int, counts: list[Json]
) -> Inference:
    terms, lines, units = found.terms, found.lines, problem.units[found.terms]
    estimate, se = inference.estimate.copy(), inference.se.copy()
    if problem.select == "sparse":  # With all terms kept, the estimates stay the pooled fit's.
        estimate[terms] = found.start + lines.estimate / found.gap
        change = (estimate - inference.estimate)[terms[:fitted]]
        estimate[: problem.first_slope] -= problem.origin[terms[:fitted]] @ change
    errors = np.sqrt(lines.dispersion / lines.information) / found.gap
    if problem.options.se in ("hc0", "model"):
        errors[:fitted] = se[terms[:fitted]]
    elif problem.select == "all":
        errors = np.maximum(
            se[terms], np.sqrt(lines.dispersion / lines.cumulants.at(0 * errors)[2]) / found.gap
        )
    se[terms] = errors
    widening = (se / np.maximum(inference.se, 1e-300))[inference.joint]

    reach = np.full(len(terms), ndtri((1 + problem.options.confidence) / 2))
    pivot = lines.pivot(-found.start * found.gap)
    low, high = found.bound(reach), found.bound(-reach)
    # The penalty alone must not exclude zero.
    low, high = (
        np.where(pivot < reach, np.minimum(low, 0), low),
        np.where(pivot > -reach, np.maximum(high, 0), high),
    )
    columns = zip(terms, low * units, high * units, 2 * ndtr(-np.abs(pivot)), counts, strict=True)
    extras = {
        int(term): {
            "ci_low": float(a),
            "ci_high": float(b),
            "p_value": float(p),
            "interval": "likelihood",
            **more,
        }
        for term, a, b, p, more in columns
    }
    covariance = inference.covariance * np.outer(widening, widening)
    return replace(
        inference, estimate=estimate, se=se, covariance=covariance, extras=extras, wald=inference
    )


def _counts(problem: Problem, totals: LikelihoodTotals, shapes: Shapes, terms: Ints) -> list[Json]:
    """A two-valued term's carriers and their events."""
    found: list[Json] = []
    imputed = terms_of(problem.design, problem.gaps.columns if problem.gaps else ())
    is_known = ~np.isin(np.arange(problem.term_count) - problem.first_slope, imputed)
    for term, carriers, events in zip(
        terms, totals.carriers.round(), totals.events.round(), strict=True
    ):
        if shapes.is_binary[term] and is_known[term] and shapes.skewness[term] >= 0:
            found.append({"carriers": int(carriers), "events": int(events)})
        else:
            found.append({})
    return found


def _few_events(problem: Problem, are_rare: Flags) -> list[Notice]:
    names = [problem.names[term] for term in np.flatnonzero(are_rare)]
    text = (
        f"Few events bear on {listed('term', names)}, so the intervals of --se "
        f"{problem.options.se} are only rough there. Without --se they come from the likelihood."
    )
    return [Notice(Code.FEW_EVENTS, text)] if names else []
