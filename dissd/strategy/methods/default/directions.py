"""The direction along which each term is debiased."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from dissd.strategy.fitted import Directions
from dissd.strategy.methods.default import grouped
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Ints


def orthogonal_directions(
    omega: csr_array, working_model: Submodel, support: Ints, problem: Problem
) -> Directions:
    """Rows of Ω̂, each made orthogonal to the rest of the working set under the pooled Hessian."""
    hessian = working_model.hessian
    # A rare term's likelihood is followed along its direction, and a prior is no part of that.
    working_model = replace(
        working_model, sums=working_model.sums.nearly_free or working_model.sums
    )
    block, least = working_model.terms, working_model.sums.least_correlation
    outside, needs_pool = np.ones((2, omega.shape[0]))
    outside[block] = 0.0
    selected, neighbours = np.isin(block, support), working_model.partial_correlations
    adjusted = _adjusted_for(working_model, selected, least)
    if hierarchy := problem.hierarchy:
        omega, neighbours = grouped.without_ignored(hierarchy, block, support, omega, neighbours)
        adjusted = grouped.adjusted_together(hierarchy, block, support, adjusted)
    # Where all rows together show that a term has no neighbour outside, Ω̂ would add only noise.
    needs_pool[block] = neighbours.max(axis=1) >= least
    # Where the working set all but makes a term up, any error in Ω̂ would swamp what is left of it.
    is_collinear = working_model.is_collinear
    needs_pool[block[is_collinear]], adjusted[is_collinear] = 0.0, True
    rest = csr_array(diags_array(needs_pool) @ omega @ diags_array(outside))
    rest.eliminate_zeros()
    correction = -(rest @ working_model.loadings.T).T

    # A term of the working set keeps the weight that Ω̂ gave the term itself.
    weights = np.where(needs_pool * omega.diagonal() > 0, omega.diagonal(), 1.0)[block]
    overlaps = rest[block] @ working_model.columns.T
    for at, others in enumerate(adjusted):
        own = np.zeros(len(block))
        own[at] = 1.0
        if others.all():
            alone, shift = working_model.inverse[at], correction[:, block[at]]
        else:
            alone, shift = np.zeros((2, len(block)))
            sides = np.array([own, -overlaps[at]])[:, others].T
            alone[others], shift[others] = np.linalg.solve(
                working_model.hessian[np.ix_(others, others)], sides
            ).T
        correction[:, block[at]] = shift + alone * (weights[at] - shift[at]) / alone[at]

    fitted, leverage = np.ix_(selected, selected), np.zeros_like(hessian)
    leverage[fitted] = np.linalg.inv(hessian[fitted])
    usual_variance = working_model.sums.psi_squares / problem.rows
    return Directions(rest, block, correction, leverage, usual_variance)


def _adjusted_for(working_model: Submodel, selected: Flags, least: float) -> Flags:
    """For each term of the working set, the selected terms and those that go with it.

    An unrelated near miss joined for its large score, so adjusting for it would only add noise.
    """
    related = (
        np.maximum(_correlations(working_model.hessian), _correlations(working_model.inverse))
        >= least
    )
    return np.asarray(related | selected | np.eye(len(selected), dtype=bool))


def _correlations(matrix: Floats) -> Floats:
    size = np.sqrt(np.abs(np.diag(matrix)))
    return np.asarray(np.abs(matrix) / size / size[:, None])
