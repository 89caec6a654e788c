"""A spline or a polynomial as one curve, with a band and one test."""

import ast

import numpy as np

from dissd.data.design.covariates import Covariate
from dissd.data.design.factors import Transform, Variable
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.profiles import Profiles, rounded
from dissd.support.types import Json

_POINTS = 61
_POLYNOMIAL_REACH = 2.0
"""In standard deviations. A polynomial has no bounds of its own."""


def curve(estimates: Estimates, profiles: Profiles, covariate: Covariate) -> Json | None:
    """Against the covariate's mean, and averaged over whatever it interacts with."""
    terms, problem = covariate.terms, estimates.problem
    is_main = np.isin(terms, covariate.main_terms)
    is_used = (
        (is_main | (estimates.selected(terms) > 0)) if problem.hierarchy else np.isfinite(terms)
    )
    # A column that repeats others has no estimate. They carry its part of the curve.
    is_used &= problem.usable[terms + problem.first_slope]
    has_band = bool(np.isin(terms[is_used] + problem.first_slope, estimates.wald.joint).all())
    if not is_used.any() or not (has_band or estimates.selected(terms).any()):
        return None

    mean, sd = profiles.mean_and_sd(covariate)
    reach = _POLYNOMIAL_REACH * sd
    low, high = profiles.bounds(covariate) or (mean - reach, mean + reach)
    reference = min(max(rounded(mean, sd), low), high)
    step = (high - low) / _POINTS
    inside = (rounded(value, 10 * step) for value in np.linspace(low, high, _POINTS)[1:-1].tolist())
    values = np.unique([low, *inside, reference, high])
    rows = profiles.rows(covariate, values)[:, is_used]
    evaluate = estimates.of_sum if has_band else estimates.of_sparse_model
    points = [evaluate(terms[is_used], row) for row in rows - rows[values == reference]]
    return {
        "name": covariate.factor.name,
        "argument": argument_of(covariate),
        "reference": reference,
        "points": [
            {"value": value, **{key: point[key] for key in ("estimate", "se", "ci_low", "ci_high")}}
            for value, point in zip(values.tolist(), points, strict=True)
        ],
        **({"test": estimates.test(terms[is_used])} if has_band else {}),
    }


def argument_of(covariate: Covariate) -> str:
    """Its column or its expression, such as `age` for `bs(age, df=4)`."""
    node = covariate.factor.node
    if isinstance(covariate.node, Variable):
        return covariate.node.column
    if not (covariate.has_basis and isinstance(node, Transform)):
        return covariate.factor.name
    call = ast.parse(node.code, mode="eval").body
    assert isinstance(call, ast.Call)
    return ast.unparse(call.args[0])
