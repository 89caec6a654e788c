"""What an elastic net adds to a fit's record."""

from dissd.numerics.wald import COLUMNS
from dissd.results.record import site_term
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import INTERCEPT, Problem
from dissd.support.types import Json

_NO_INTERVAL = "it rests on all the net's shrunken terms, so it predicts but has no interval"


def with_net(record: Json, problem: Problem, fit: Fit) -> Json:
    assert fit.net is not None
    if fit.inference is None:
        return record
    terms, coefficients = list(map(dict, record["terms"])), problem.coefficients(fit.beta)
    for term in fit.selected.tolist():
        terms[term] |= {"selected": True, "coefficient": float(coefficients[term])}
    intercepts = {INTERCEPT, *map(site_term, problem.study.sites)}
    for row in (row for row in terms if row["name"] in intercepts and "reason" not in row):
        row |= dict.fromkeys((*COLUMNS, "p_adjusted")) | {"reason": _NO_INTERVAL}
    return record | {"terms": terms, "elastic_net": fit.net.to_json()}
