"""A site's sums for the effects, and for their errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.client.answers.compare.outcomes import Outcome, controls_of
from dissd.client.answers.compare.parts import (
    Predictions,
    RowParts,
    cox_scores,
    of_hazards,
    of_means,
)
from dissd.client.answers.compare.weights import Weights, weightings
from dissd.client.answers.imputation.completed import Mean, completed_rows
from dissd.client.answers.objective.objective import Local
from dissd.client.answers.predicted import predictors
from dissd.client.answers.rows import Scaled
from dissd.client.site import Site
from dissd.numerics.matrix.dense import by_cluster
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.compare import OfOutcomes, Parts, Scores
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True)
class _Table:
    """The rows of one imputation, with all that the request says of them."""

    rows: Scaled
    weights: Weights
    model: Predictions | None
    outcomes: list[Outcome]

    def of_means(self, outcome: Outcome) -> RowParts:
        size = np.exp(self.rows.offset) * outcome.known
        return of_means(outcome.y, size, self.weights, self.model)

    @property
    def stated(self) -> dict[str, Floats]:
        more = {} if self.model is None else {"predicted": self.model.means.sum(axis=0)}
        return self.weights.stated | more


def parts(site: Site, query: Parts) -> Reply:
    sums, stated = Mean(), Mean()
    for table in _tables(site, query):
        members, by_arm = table.weights.members, table.weights.by_arm
        found = [
            table.of_means(one).values.sum(axis=1)
            if one.risk_sets is None
            else np.array([cox_scores(one.risk_sets, w[:, one.known]) for w in (members, by_arm)])
            for one in table.outcomes
        ]
        as_given = [one.y for one in table.outcomes] if query.controls else None
        events = (np.array(as_given or [site.rows(query.design).y]) != 0) @ members.T
        sums.add({"parts": np.array(found), "events": events})
        stated.add(table.stated)
    return Reply(sums.value, row_weights=stated.value)


def scores(site: Site, query: Scores) -> Reply:
    if query.mixes.ndim != 3 or len(query.mixes) != query.outcomes:
        raise MalformedError("its estimates are not those of its outcomes")
    sums, stated, totals = Mean(), Mean(), []
    for table in _tables(site, query):
        each = [_of_outcome(query, table, k) for k in range(query.outcomes)]
        stacked = {name: np.array([one[name] for one in each]) for name in each[0]}
        totals.append(stacked.pop("totals"))
        sums.add(stacked)
        stated.add(table.stated)
    return Reply(sums.value | {"totals": np.array(totals)}, row_weights=stated.value)


def _tables(site: Site, query: OfOutcomes[Any]) -> Iterator[_Table]:
    if query.outcome_betas is not None and (query.controls or query.is_timed):
        raise MalformedError("its outcome model does not suit its outcomes")
    controls = controls_of(site, query.design, query.controls)
    for rows in completed_rows(site, query):
        weights = weightings(site, query, rows)[0]
        model = Predictions.of(site, query, rows, weights.arm)
        yield _Table(rows, weights, model, controls or [Outcome.whole("", rows.y, rows.risk_sets)])


def _of_outcome(query: Scores, table: _Table, k: int) -> Json:
    x, model, mix, sums = table.rows.x, table.model, query.mixes[k], dict[str, Any]()
    if query.log_hazard_ratios is None:
        own = table.of_means(table.outcomes[k])
    else:
        own = of_hazards(table.outcomes[k], table.weights, query.log_hazard_ratios[k])
    if mix.shape[1] != len(own.values):
        raise MalformedError("its estimates are not made of its outcomes' parts")

    fit, slopes, along = table.weights.fit, mix @ own.by_propensity, query.propensity_directions
    influence = mix @ own.values - _through(x, fit, slopes, query.terms, along, k)
    if query.derivatives:
        sums["by_propensity"] = _derivatives(x, fit, slopes)[:, query.terms]
    if model is not None and own.by_outcome is not None:
        by_arm, terms = mix @ own.by_outcome, query.outcome_terms
        slopes = by_arm.sum(axis=0)
        influence -= _through(x, model.fit, slopes, terms, query.outcome_directions, k)
        if query.derivatives:
            whole = _derivatives(x, model.fit, slopes)
            whole[:, query.treatment] += np.einsum("aen,an->e", by_arm, model.moves)
            sums["by_outcome"] = whole[:, terms]
    if (clusters := table.rows.clusters) is not None and len(clusters):
        influence = (by_cluster(np.ones(len(clusters)), clusters) @ influence.T).T
    sums |= {"products": influence @ influence.T, "totals": influence.sum(axis=1)}
    return sums | {"fourth_powers": (influence**4).sum(axis=1)}


def _derivatives(x: Matrix, fit: Local, slopes: Floats) -> Floats:
    """In a model's coefficients, as the site's own intercept follows them."""
    return x.left_product(slopes - np.outer(slopes.sum(axis=1), fit.shares))


def _through(
    x: Matrix, fit: Local, slopes: Floats, terms: Ints, directions: Floats | None, k: int
) -> Floats:
    """Estimates by rows: the influence that a row has by its pull on a model."""
    pull = slopes.sum(axis=1, keepdims=True) / max(fit.curvature.sum() + fit.prior, 1e-300)
    if directions is not None:
        pull = pull + fit.centred(predictors(x, terms, directions[k])).T
    return np.asarray(pull * fit.psi)
