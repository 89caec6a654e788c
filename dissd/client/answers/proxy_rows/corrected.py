"""All of a site's rows, with the corrected outcome and the weight that the site has earned.

The corrected outcome is prediction + labelled × (outcome − prediction) / share labelled. Its mean
is the outcome's, whatever the predictions are worth.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dissd.client.answers.proxy_rows.features import Features
from dissd.client.answers.proxy_rows.predictions import predictions
from dissd.client.site import Site
from dissd.data.design.proxy import require_everywhere
from dissd.data.design.rows import Rows
from dissd.protocol.messages import MalformedError
from dissd.protocol.queries.model import ScaledQuery
from dissd.protocol.queries.proxy.predictor import Predictor
from dissd.support.types import Floats

_ACTIONS = ("train.corrected", "train.path", "query.intervals", "query.standardise")
_STUDY_ROWS, _DOUBTING_ROWS = 30.0, 1.0
"""A site judges its predictions as if it had so many more labels, at which they did as well as in
the whole study, and at which they were useless."""


@dataclass(frozen=True)
class Correction:
    """Outcomes are on the study's scale."""

    features: Features
    predictor: Predictor
    predicted: Floats
    errors: Floats
    """Of the labelled rows: the outcome less its prediction."""
    residuals: Floats
    """Theirs in the fit without proxies."""

    @classmethod
    def of(cls, site: Site, query: ScaledQuery[Any]) -> "Correction":
        if (
            query.predictor is None
            or query.action not in _ACTIONS
            or query.imputation
            or query.propensity
        ):
            raise MalformedError("it cannot be asked of corrected predictions")
        rows = Features.of(site, query)
        predictor = Predictor.unpacked(query.predictor, query.term_count)

        def correct() -> Correction:
            if not rows.can_vouch:
                constant = np.full(len(rows.base), rows.y.sum() / max(len(rows.y), 1))
                return cls(rows, predictor, constant, 0 * rows.y, 0 * rows.y)
            predicted = predictions(rows, predictor)
            if query.intercept == "site":
                predicted = _levelled(rows, predicted)
            errors = rows.y - predicted[rows.labelling.is_labelled]
            return cls(rows, predictor, predicted, errors, rows.residuals(predictor.beta))

        return site.remember("correction", (query.scaling_key, query.intercept), correct)

    @property
    def corrections(self) -> Floats:
        """For each row, the corrected outcome less its prediction."""
        labelling, found = self.features.labelling, np.zeros(len(self.predicted))
        found[labelling.is_labelled] = self.errors
        return found / labelling.shares

    def worth(self, more_labels: float = 0.0) -> float:
        """The variance of an outcome over that of a corrected one: a row's worth in labelled rows.

        It is the share labelled if the predictions are useless, and 1 if they are perfect.
        """
        return self._worth(self._left(), more_labels) if len(self.errors) else 0.0

    def weight(self) -> float:
        """The worth, but by the study's own predictions as far as sites label alike.

        Equal weights then never widen an interval, and keep the estimand that of all rows.
        """
        if not len(self.errors):
            return 0.0
        own = self.predictor.unevenness
        return self._worth(self._left() ** own * self.predictor.left ** (1 - own), 0.0)

    def _left(self) -> float:
        """The share of the outcome's variance that the predictions leave at this site."""
        predictor, stands_for = self.predictor, self.features.labelling.weights()
        matters = stands_for * (1 / self._shares - 1 + 1e-9)
        left = self.errors**2 @ (matters / matters.mean()) / predictor.variance
        whole = self.residuals**2 @ stands_for / predictor.variance + _STUDY_ROWS + _DOUBTING_ROWS
        return float((left + _STUDY_ROWS * predictor.left + _DOUBTING_ROWS) / whole)

    def _worth(self, left: float, more_labels: float) -> float:
        shares = np.minimum(self._shares * (1 + more_labels / len(self.errors)), 1.0)
        return float(1 / (1 + np.mean(self.features.labelling.weights() * (1 / shares - 1)) * left))

    @property
    def _shares(self) -> Floats:
        labelling = self.features.labelling
        return labelling.shares[labelling.is_labelled]

    def rows(self) -> Rows:
        """As the design would give them, if every row had its corrected outcome."""
        features, y = self.features, self.predicted + self.corrections
        cases, used = features.site.cases(features.query.design), features.labelling.used
        if not features.query.linked:
            centre, spread = features.query.scaling[:, -1]
            y = centre + spread * y + (0.0 if features.offset is None else features.offset)
        clusters = None
        if cases.plan.cluster is not None:
            require_everywhere(cases.table, cases.plan.cluster, used, "clusters")
            clusters = cases.clusters(used)
        weights, none = self.weight() * _sampling(features), np.zeros(0)
        x = features.x
        return Rows(x, y, features.offset, x[:0], len(y), none, none, weights, clusters)


def _sampling(rows: Features) -> Floats:
    cases, used = rows.site.cases(rows.query.design), rows.labelling.used
    return np.ones(int(used.sum())) if cases.plan.weights is None else cases.weights(used)


def _levelled(rows: Features, predicted: Floats) -> Floats:
    """The predictions, moved until the corrections add to zero: the site's intercept is finite."""
    is_labelled, loss = rows.labelling.is_labelled, rows.loss
    weights = (_sampling(rows) / rows.labelling.shares)[is_labelled]
    eta = predicted
    if loss.has_link:
        eta = np.log(np.maximum(predicted, 1e-12))
        if rows.design.plan.outcome_kind == "binary":
            eta -= np.log(np.maximum(1 - predicted, 1e-12))
    return loss.psi(eta + loss.best_shift(eta[is_labelled], rows.y, weights), np.zeros(len(eta)))
