"""The covariance of the selected and kept terms, in the user's units."""

import numpy as np

from dissd.results.record import MOST_COVARIANCE_TERMS
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Json


def covariance_record(problem: Problem, fit: Fit, table: list[Json]) -> Json:
    """`table` is the record's terms, whose standard errors it repeats."""
    inference = fit.inference
    assert inference is not None
    terms = np.array([k for k in np.sort(fit.support) if table[k]["se"] is not None], np.int64)
    if len(terms) > MOST_COVARIANCE_TERMS:
        return {}
    at = np.searchsorted(inference.joint, terms)
    covariance = (inference.wald or inference).covariance[np.ix_(at, at)]
    if problem.first_slope and 0 in terms:
        covariance[0] = problem.origin[terms] @ covariance
        covariance[:, 0] = covariance @ problem.origin[terms]
    factors = np.array([table[k]["se"] for k in terms]) / np.sqrt(
        np.maximum(np.diag(covariance), 1e-300)
    )
    covariance *= np.outer(factors, factors)
    lower = [row[: k + 1].tolist() for k, row in enumerate(covariance)]
    return {"covariance": {"terms": [problem.names[k] for k in terms], "lower": lower}}
