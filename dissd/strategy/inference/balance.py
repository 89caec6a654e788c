"""A kept term's direction, adjusted for every term and not only for its neighbours.

A confounder that is weak for the outcome is never selected, and many such biases add up. The
estimate is free of them if the direction is uncorrelated with all terms under the Hessian.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.special import ndtri

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.path import NO_FOLD, Path, PathTotals
from dissd.strategy.fitted import Balance, Directions, Fit
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats, Ints
from dissd.support.wording import listed

_MOST_EXACT, _ROWS_PER_TERM = 1000, 2
_MOST_EXCHANGES, _BALANCED = 6, 0.1
"""Otherwise directions are refined so often, or until correlations are this share of chance's."""
_MARGIN, _LEAST_UNSHARED = 2.0, 0.2
"""The bias may be twice its estimate, in which the omitted terms explain at most four fifths."""
_HARMLESS_BIAS = 0.25
"""In standard errors."""


def balanced(problem: Problem, fit: Fit, directions: Directions) -> Procedure[Directions]:
    problem, sums = problem.ruling_out(fit.reasons), fit.sums
    kept = np.intersect1d(np.flatnonzero(problem.forced & problem.usable_slopes), directions.block)
    kept = np.setdiff1d(kept, fit.prior.terms)
    if problem.select == "all" or not len(kept) or sums is None or fit.model.random:
        return directions
    is_whole = fit.net is not None and len(directions.block) == problem.usable.sum()
    if is_whole:
        return replace(directions, balanced=dict.fromkeys(kept.tolist(), Balance(0.0, 0.0)))
    terms, size = _allowed(problem, fit, kept), np.maximum(sums.diagonal, 1e-300)
    is_exact = len(terms) <= min(_MOST_EXACT, (problem.rows - problem.absorbed) / _ROWS_PER_TERM)
    # Without the rows for an exact direction, a ridge keeps its variance within bounds.
    is_loose = ~np.isin(terms, fit.support if fit.net is None else np.flatnonzero(problem.forced))
    ridge = size[terms] * is_loose * (1e-9 if is_exact else 0.1 * len(terms) / problem.rows)
    own = 1.0 * (terms == kept[:, None])
    basis = None if is_exact else 1.0 * (terms == directions.block[:, None])
    totals = yield from _products(problem, fit, terms, basis)
    products = totals.products
    for left in reversed(range(_MOST_EXCHANGES)):
        along = np.eye(len(terms)) if basis is None else basis
        mixture = np.linalg.lstsq(
            along @ (products[:, terms] + along * ridge).T, along @ own.T, 1e-13
        )[0].T
        found, moved = mixture @ along, mixture @ products
        residual = (own - moved[:, terms] - found * ridge) / np.sqrt(size[terms])
        worst = np.abs(residual).max(axis=1) / np.sqrt(np.abs((found * own).sum(axis=1)))
        if basis is None or not left or worst.max() < _BALANCED / np.sqrt(problem.rows):
            break
        more = residual / np.sqrt(size[terms])
        more /= np.maximum(np.linalg.norm(more, axis=1, keepdims=True), 1e-300)
        products = np.vstack([products, (yield from _products(problem, fit, terms, more)).products])
        basis = np.vstack([basis, more])
    whole = np.zeros((len(kept), problem.term_count))
    whole[:, terms] = found
    balances = _balances(problem, fit, kept, whole, moved, totals)
    return replace(
        _with_rows(directions, kept, whole),
        balanced=dict(zip(kept.tolist(), balances, strict=True)),
    )


def with_imbalances(problem: Problem, fit: Fit, directions: Directions) -> Fit:
    """Each kept term's imbalance widens its interval. A finding that it could explain has no p."""
    inference, doubtful = fit.inference, []
    assert inference is not None
    extras, critical = dict(inference.extras), ndtri((1 + problem.options.confidence) / 2)
    for term, balance in directions.balanced.items():
        size, se = abs(inference.estimate[term]), inference.se[term]
        extras[term] = extras.get(term, {}) | {"imbalance": balance.imbalance}
        if balance.bias <= _HARMLESS_BIAS * se:
            continue
        for side, sign in (("ci_low", -1), ("ci_high", 1)):
            plain = (inference.estimate[term] + sign * critical * se) * problem.units[term]
            widening = sign * balance.bias * problem.units[term]
            extras[term][side] = float(extras[term].get(side, plain) + widening)
        if size - balance.bias < critical * se < size:
            extras[term] |= {"p_value": None, "p_adjusted": None}
            doubtful.append(problem.names[term])
    fit = replace(fit, inference=replace(inference, extras=extras))
    text = (
        f"The rows and the sites' policies do not let {listed('term', doubtful)} be adjusted fully "
        "for every term, and what is left could explain the finding. So there is no p-value, and "
        "the interval is widened by that much; use fewer terms or more rows."
    )
    return fit.noting(Notice(Code.IMBALANCE, text)) if doubtful else fit


def _allowed(problem: Problem, fit: Fit, kept: Ints) -> Ints:
    """All terms, or within the sites' limit those that go most closely with the kept ones."""
    assert fit.sums is not None
    assert fit.working_set is not None
    sums, sent = fit.sums, fit.working_set
    closeness = np.abs(sums.columns[np.isin(sums.working_set, kept)]).max(axis=0)
    others = np.setdiff1d(np.flatnonzero(problem.usable), sent)
    closeness = closeness[others] / np.sqrt(np.maximum(sums.diagonal[others], 1e-300))
    others = others[np.argsort(-closeness.round(6), kind="stable")]
    return np.union1d(
        sent[problem.usable[sent]], others[: max(problem.working_limit - len(sent), 0)]
    )


def _products(
    problem: Problem, fit: Fit, terms: Ints, along: Floats | None
) -> Procedure[PathTotals]:
    beta = np.where(np.isin(np.arange(problem.term_count), fit.support), fit.beta, 0.0)
    query = Path(
        **problem.frame,
        **fit.model.unpenalised().fields(),
        terms=terms,
        betas=beta[None, terms],
        folds=np.array([NO_FOLD]),
        directions=along,
    )
    return (yield from query.ask("adjusting the kept terms for every term"))


def _balances(
    problem: Problem, fit: Fit, kept: Ints, directions: Floats, products: Floats, totals: PathTotals
) -> list[Balance]:
    size = np.maximum(totals.diagonals[0], 1e-300)
    variance = (directions * products).sum(axis=1)
    information = products[np.arange(len(kept)), kept]
    left = products * problem.usable
    left[np.arange(len(kept)), kept] = 0.0
    imbalance = np.abs(left / np.sqrt(size)).max(axis=1) / np.sqrt(np.maximum(variance, 1e-300))
    # The scores show what the model has missed along the imbalance, where they exceed chance.
    dispersion = totals.psi_squares[0, 0] / (fit.sums.weight if fit.sums else 1.0)
    overlap = (left**2 / size).sum(axis=1)
    unshared = np.maximum(1 - overlap / np.maximum(variance, 1e-300), _LEAST_UNSHARED)
    pull = left @ (totals.gradients[0] / size)
    beyond = np.maximum(1 - dispersion * overlap * unshared / np.maximum(pull**2, 1e-300), 0.0)
    bias = _MARGIN * np.abs((left @ fit.beta - beyond * pull / unshared) / information)
    return list(map(Balance, imbalance.tolist(), bias.tolist()))


def _with_rows(directions: Directions, kept: Ints, rows: Floats) -> Directions:
    """The directions, with these rows in place of the kept terms' own."""
    correction, count = directions.correction.copy(), rows.shape[1]
    correction[:, kept], outside = rows[:, directions.block].T, rows.copy()
    outside[:, directions.block] = 0.0
    places = csr_array((np.ones(len(kept)), (kept, np.arange(len(kept)))), (count, len(kept)))
    others = diags_array(1.0 * ~np.isin(np.arange(count), kept)) @ directions.omega
    return replace(
        directions, omega=csr_array(others + places @ csr_array(outside)), correction=correction
    )
