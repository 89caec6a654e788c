"""The fit without a site, worked out at that site, so that none of its own sums leaves.

The site takes its gradient and Hessian from the study's totals, and makes one Newton step from the
study's fit. For least squares that is exact.
"""

import dataclasses

import numpy as np

from dissd.client.answers.step import step
from dissd.client.site import Site
from dissd.numerics.collinearity import dependent_terms
from dissd.numerics.pruning import prune
from dissd.protocol.queries.judge import Judge
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.queries.step import Step, StepTotals
from dissd.support.types import Floats

_ROUNDING = 1e-9
"""A term is the site's alone if the others have less than this share of its curvature."""


def without_own_rows(site: Site, query: Judge) -> Floats:
    """The coefficients of the request's terms."""
    assert query.study_hessian is not None
    assert query.study_gradient is not None
    beta, count, own = query.betas[0], len(query.terms), _own_sums(site, query)
    hessian = query.study_hessian - own.columns[:, query.terms]
    gradient = query.study_gradient - own.gradient[query.terms]
    if query.study_gradients is not None and own.gradients is not None:
        gradient = _allowing_for_gaps(gradient, hessian, query, own.gradients[:, :count])
    target = hessian @ beta - gradient

    kept = np.flatnonzero(np.diag(hessian) > _ROUNDING * np.diag(query.study_hessian))
    kept = np.delete(kept, list(dependent_terms(hessian[np.ix_(kept, kept)])))
    if query.thresholds is not None:
        block, levels = hessian[np.ix_(kept, kept)], query.thresholds[kept]
        kept = kept[prune(block, target[kept], np.ones(len(kept)), levels)]
    found = np.zeros(count)
    found[kept] = np.linalg.solve(hessian[np.ix_(kept, kept)], target[kept])
    return found


def _own_sums(site: Site, query: Judge) -> StepTotals:
    model = {field.name: getattr(query, field.name) for field in dataclasses.fields(FitQuery)}
    beta = np.repeat(query.betas, 2, axis=0)
    asked = Step(**model, use_majoriser=False, first=False, known=0, beta=beta)
    return StepTotals.from_sums(step(site, asked).sums)


def _allowing_for_gaps(gradient: Floats, hessian: Floats, query: Judge, own: Floats) -> Floats:
    """The other sites' imputed values lean on this site's rows too, and would move without them.

    So the step follows Rubin's total variance, and not only the variance within imputations.
    """
    assert query.study_gradients is not None
    others = query.study_gradients - own
    apart = others - others.mean(axis=0)
    step = np.linalg.lstsq(hessian, gradient, rcond=_ROUNDING)[0]
    return np.asarray(gradient + (apart @ step) @ apart / (len(apart) - 1))
