"""A spline or a polynomial as one curve, with a band and one test."""

import ast
import math

import numpy as np

from dissd.data.design.covariates import Covariate
from dissd.data.design.factors import Transform, Variable
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.profiles import Profiles, rounded
from dissd.support.types import Json

_MOST_POINTS = 120
_POLYNOMIAL_REACH = 2.0
"""In standard deviations. A polynomial has no bounds of its own."""


def curve(estimates: Estimates, profiles: Profiles, covariate: Covariate) -> Json | None:
    """Against the covariate's mean, and averaged over whatever it interacts with."""
    terms, problem = covariate.terms, estimates.problem
    if problem.hierarchy:
        is_used = np.isin(terms, covariate.main_terms) | (estimates.selected(terms) > 0)
    else:
        is_used = np.ones(len(terms), bool)
    tested = terms[is_used & profiles.usable[terms]]
    has_band = bool(np.isin(tested + problem.first_slope, estimates.joint).all())
    if not len(tested) or not (has_band or estimates.selected(terms).any()):
        return None

    mean, sd = profiles.mean_and_sd(covariate)
    reach = _POLYNOMIAL_REACH * sd
    low, high = profiles.bounds(covariate) or (mean - reach, mean + reach)
    reference = min(max(rounded(mean, sd), low), high)
    values = np.unique([low, *_round_values(low, high), reference, high])
    changes = profiles.differences(covariate, reference, values) * is_used
    evaluate = estimates.of_sum if has_band else estimates.of_sparse_model
    points = [
        {"value": value} | {k: v for k, v in evaluate(terms, row).items() if k != "p_value"}
        for value, row in zip(values.tolist(), changes, strict=True)
    ]
    return {
        "name": covariate.factor.name,
        "argument": argument_of(covariate),
        "reference": reference,
        "points": points,
        **({"test": estimates.test(tested)} if has_band else {}),
    }


def _round_values(low: float, high: float) -> list[float]:
    """In steps of 1, 2 or 5 times a power of ten."""
    least = (high - low) / _MOST_POINTS
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(lead * unit for lead in (1, 2, 5, 10) if lead * unit >= least)
    steps = range(math.floor(low / step) + 1, math.ceil(high / step))
    return [rounded(k * step, step) for k in steps]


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
