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


def objective_of(site: Site, query: FitQuery[Any]) -> Objective:
    """Without any penalty. With imputation, that of the first completed table."""
    return next(objectives_of(site, query))


def objectives_of(site: Site, query: FitQuery[Any]) -> Iterator[Objective]:
    """One for each imputation. Each is valid until the next is made."""
    return (_objective(rows, query) for rows in completed_rows(site, query))


def _objective(rows: Scaled, query: FitQuery[Any]) -> Objective:
    loss = query.loss
    if loss.has_risk_sets:
        return stratified(rows, query)
    if query.intercept == "site" and not loss.has_finite_intercept(rows.y):
        # An infinite intercept fits these rows perfectly whatever the slopes are.
        rows = Scaled(Dense(np.zeros((0, rows.x.shape[1]))), rows.y[:0])
    block = rows.x.columns(query.terms)
    if query.site_sd is not None:
        return RandomIntercept(rows, loss, block, query.site_sd, query.dispersion)
    return (OwnIntercept if query.intercept == "site" else Objective)(rows, loss, block)


def stratified(rows: Scaled, query: FitQuery[Any]) -> Stratified:
    is_cox = query.loss.has_risk_sets and rows.risk_sets is not None
    if not is_cox or query.site_sd is not None or query.firth_terms is not None:
        raise MalformedError("its model does not suit the Cox loss")
    return Stratified(rows, query.loss, rows.x.columns(query.terms))
