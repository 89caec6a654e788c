"""The fit without a site, worked out at that site, so that none of its own sums leaves.

The site takes its gradient and Hessian from the study's totals, and makes one Newton step from the
study's fit. For least squares that is exact.
"""

import dataclasses

import numpy as np

from dissd.client.answers.step import step
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.hierarchy import hierarchy_of
from dissd.numerics.collinearity import dependent_terms
from dissd.protocol.queries.model import FitQuery
from dissd.protocol.queries.step import Step, StepTotals
from dissd.protocol.queries.validation.judge import Judge
from dissd.selection.averaging import averaged
from dissd.selection.pruning import pruning, threshold
from dissd.selection.quadratic import Quadratic, Submodel
from dissd.support.types import Floats, Ints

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

    live = np.flatnonzero(np.diag(hessian) > _ROUNDING * np.diag(query.study_hessian))
    live = np.delete(live, list(dependent_terms(hessian[np.ix_(live, live)])))
    if query.study_scalars is not None and len(live):
        return _selected(query, hessian, target, live, own.weight)
    found = np.zeros(count)
    found[live] = np.linalg.solve(hessian[np.ix_(live, live)], target[live])
    return found


def _selected(
    query: Judge, hessian: Floats, target: Floats, live: Ints, own_weight: float
) -> Floats:
    """As the fit's last round would. A term outside its working set shows no effect here."""
    assert query.study_scalars is not None
    terms, every = query.terms, np.arange(query.term_count)
    dispersion, weight, rows = query.study_scalars.tolist()
    share = max(1 - own_weight / weight, _ROUNDING)
    columns, targets = np.zeros((len(terms), len(every))), np.zeros(len(every))
    diagonal, inflation = np.full(len(every), share * weight), np.ones(len(every))
    columns[:, terms], targets[terms], diagonal[terms] = hessian, target, np.diag(hessian)
    inflation[terms] = query.study_inflation
    sums = Quadratic(
        working_set=terms,
        weight=share * weight,
        effective_rows=share * rows,
        gradient=-targets,
        columns=columns,
        diagonal=diagonal,
        overstatement=inflation,
    )
    forced, unusable = (np.isin(every, np.asarray(own)) for own in (query.forced, query.unusable))
    unusable[np.delete(terms, live)] = True
    first = int(query.intercept == "shared")
    hierarchy = hierarchy_of(Design.from_text(query.design), first) if query.grouped else None
    levels = np.where(forced[terms[live]], 0.0, threshold(len(every)))
    kept = pruning(hierarchy, terms[live])(
        hessian[np.ix_(live, live)], target[live], dispersion * inflation[terms[live]], levels
    )
    model, working = (Submodel(sums, at, targets, dispersion) for at in (live[kept], live))
    if hierarchy is None:
        return averaged(forced, ~unusable, model, working)[0][terms]
    found = np.zeros(len(terms))
    found[model.positions] = model.beta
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
