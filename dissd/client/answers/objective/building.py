"""The objective that a request describes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dissd.client.answers.imputation.completed import completed_rows
from dissd.client.answers.objective.objective import Objective, OwnIntercept
from dissd.client.answers.objective.random_intercept import RandomIntercept
from dissd.client.answers.objective.stratified import Stratified
from dissd.client.answers.rows import Scaled
from dissd.client.site import Site
from dissd.numerics.matrix.dense import Dense
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.model import FitQuery
from dissd.support.types import Floats


def objective_of(site: Site, query: FitQuery[Any]) -> Objective:
    """Without any penalty. With imputation, that of the first completed table."""
    return next(objectives_of(site, query))


def objectives_of(site: Site, query: FitQuery[Any]) -> Iterator[Objective]:
    """One for each imputation. Each is valid until the next is made."""
    return (_objective(rows, query) for rows in completed_rows(site, query))


def _objective(rows: Scaled, query: FitQuery[Any]) -> Objective:
    loss = query.loss
    if loss.has_risk_sets:
        if rows.risk_sets is None or query.site_sd is not None or query.firth_terms is not None:
            raise MalformedError("its model does not suit the Cox loss")
        return Stratified(rows, loss, rows.x.columns(query.terms))
    if query.intercept == "site" and not loss.has_finite_intercept(rows.y):
        # An infinite intercept fits these rows perfectly whatever the slopes are.
        rows = Scaled(Dense(np.zeros((0, rows.x.shape[1]))), rows.y[:0])
    block = rows.x.columns(query.terms)
    if query.site_sd is not None:
        return RandomIntercept(rows, loss, block, query.site_sd, query.dispersion)
    return (OwnIntercept if query.intercept == "site" else Objective)(rows, loss, block)


def firth_leverage(objective: Objective, query: FitQuery[Any]) -> Floats | None:
    """The leverages behind the request's penalty, if it has one."""
    if query.firth_terms is None or query.firth_beta is None or query.firth_inverse is None:
        return None
    return objective.leverage(query.firth_terms, query.firth_beta, query.firth_inverse)
