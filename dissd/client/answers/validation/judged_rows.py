"""A site's rows beside their predictions, and the sums that answer a `Probe`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dissd.client.answers.objective.objective import Local, Objective
from dissd.client.answers.objective.stratified import InRiskSets
from dissd.client.answers.validation.survival import UpToHorizon
from dissd.data.design.follow_up import FollowUp
from dissd.numerics.concordance import binary_pairs, survival_pairs
from dissd.numerics.matrix.dense import by_cluster
from dissd.support.types import Floats, Ints
from dissd.validation import cells
from dissd.validation.sums import (
    AS_PREDICTED,
    FEATURES,
    GROUP_SUMS,
    SCALARS,
    SIDES,
    Outcome,
    Probe,
    Sums,
    guarded,
)


@dataclass(frozen=True)
class JudgedRows:
    objective: Objective
    """Its columns are those of the calibration line: ones, and the linear predictor."""
    outcome: Outcome
    has_own_baseline: bool
    follow_up: FollowUp | None
    absolute: UpToHorizon | None

    def sums(self, probe: Probe, least_cell: int = 0) -> Sums:
        """No bin or group holds fewer patients than `least_cell`, unless it holds none."""
        block, local = self.objective.block, self.objective.at(probe.line)
        observed = self._observed(local, probe.curvature)
        scores = _scores(local, block)
        features = self._fixed_features | {"level_score": scores[0], "slope_score": scores[1]}
        features["observed"] = self.weights * observed
        by_bin = by_group = None
        if probe.edges is not None:
            bins = np.searchsorted(probe.edges, self._predictor)
            bins = cells.coarsened(bins, self.patients[:1], least_cell)
            features |= {} if probe.ranks is None else self._ranks(probe.ranks, bins)
            if probe.groups is None:
                parts = self.patients[0], self.weights, features["expected"]
                by_bin = cells.merged(np.array(parts), bins, len(probe.edges) + 1)
            else:
                counts = self.patients[guarded(self.outcome)]
                groups = cells.coarsened(probe.groups[bins], counts, least_cell)
                by_group = self._by_group(groups, int(probe.groups.max()) + 1, observed)
        nothing = np.zeros(len(block))
        units = self._summing @ np.column_stack([features.get(f, nothing) for f in FEATURES])
        majorised = self.objective.at(probe.line, "majoriser")
        hessians = np.array([own.hessian_times(block) @ block for own in (local, majorised)])
        scalars = self._scalars(probe, local)
        return Sums(scalars, units.sum(axis=0), units.T @ units, hessians, by_bin, by_group)

    @cached_property
    def weights(self) -> Floats:
        return self.objective.weighted(np.ones(len(self._y)))

    @cached_property
    def patients(self) -> Floats:
        """What each row counts for under a policy: in all, with an event, and without one.

        A cluster is one patient, and a light row hides less than a usual one.
        """
        events = (self.absolute.observed if self.absolute else self._y) > 0
        sides = np.array([np.ones(len(events), bool), events, ~events])
        sides[1:] &= self.outcome != "number"
        sizes = np.array([np.bincount(self._clusters, side)[self._clusters] for side in sides])
        lightness = np.minimum(self.weights / self.weights.mean(), 1.0)
        return np.asarray(sides / np.maximum(sizes, 1.0) * lightness)

    @property
    def _y(self) -> Floats:
        return self.objective.rows.y

    @cached_property
    def _clusters(self) -> Ints:
        clusters = self.objective.rows.clusters
        return np.arange(len(self._y)) if clusters is None else clusters

    @cached_property
    def _summing(self) -> csr_array:
        return by_cluster(np.ones(len(self._y)), self._clusters)

    @cached_property
    def _predictor(self) -> Floats:
        """With any offset. Rows that differ only by rounding are tied."""
        return self.objective.predictor(np.array(AS_PREDICTED)).round(10)

    @cached_property
    def _expected(self) -> Floats:
        if self.absolute:
            return self.absolute.expected
        local = self.objective.at(np.array(AS_PREDICTED))
        return local.eta if self.outcome == "number" else self._y + local.psi / self.weights

    def _observed(self, local: Local, curvature: float) -> Floats:
        """Values whose mean is the centre that the loss aims at. For most they are the outcomes."""
        if self.outcome != "number":
            return self.absolute.observed if self.absolute else self._y
        return local.eta - local.psi / self.weights / curvature

    @cached_property
    def _fixed_features(self) -> dict[str, Floats]:
        y, weights = self._y, self.weights
        errors = {"error_squared": y - self._expected}
        if self.has_own_baseline:
            # The baseline has seen each row, so the errors are widened to those without it.
            unseen = np.maximum(1 - weights / weights.sum(), 0.01)
            errors["site_error_squared"] = y - np.average(y, weights=weights)
            errors = {name: error / unseen for name, error in errors.items()}
        values = {"weight": y**0, "y": y, "y_squared": y**2, "expected": self._expected}
        values |= {name: error**2 for name, error in errors.items()}
        features = {name: weights * value for name, value in values.items()}
        features["error_weight"] = weights * (self.follow_up is None)
        if self.absolute:
            features["error_weight"] = weights * self.absolute.error_weights
            features["error_squared"] = features["error_weight"] * self.absolute.error**2
        if self.follow_up is not None:
            pairs = survival_pairs(
                self._predictor, y > 0, weights, self.follow_up.spans[0], self.follow_up.last_sets
            )
        elif self.outcome == "binary":
            pairs = binary_pairs(self._predictor, y > 0, weights)
        else:
            return features
        return features | {"site_concordant": pairs[0], "site_pairs": pairs[1]}

    def _ranks(self, table: Floats, bins: Ints) -> dict[str, Floats]:
        below, lower, higher, all_others, all_events = table[:, bins]
        events, others = self.weights * self._y, self.weights * (1 - self._y)
        return {
            "rank": events * below,
            "concordant": events * lower + others * higher,
            "pairs": events * all_others + others * all_events,
        }

    def _by_group(self, groups: Ints, count: int, observed: Floats) -> Floats:
        members = np.eye(count)[groups]
        weights = members * self.weights[:, None]
        sizes = self._summing @ weights
        errors = self._summing @ (weights * (observed - self._expected)[:, None])
        sums = dict(zip(SIDES, self.patients @ members, strict=True))
        sums |= {"rows": members.sum(axis=0), "weight": weights.sum(axis=0)}
        sums |= {"observed": observed @ weights, "expected": self._expected @ weights}
        products = errors * errors, errors * sizes, sizes * sizes
        sums |= {name: own.sum(axis=0) for name, own in zip(GROUP_SUMS[-3:], products, strict=True)}
        return np.array([sums[name] for name in GROUP_SUMS])

    def _scalars(self, probe: Probe, local: Local) -> Floats:
        eta, squashed = self.objective.block[:, 1], np.arcsinh(self._predictor)
        scalars = {
            **dict(zip(SIDES, self.patients.sum(axis=1), strict=True)),
            "rows": len(eta),
            "events": 0.0 if self.outcome == "number" else self._y.sum(),
            "units": self._clusters.max() + 1,
            "sites": 1,
            "sites_that_vary": np.ptp(eta) > 1e-9,
            "loss": self.objective.values(probe.line, local).sum(),
            "curvature": local.curvature.sum(),
            "psi_squares": local.psi @ (local.psi / self.weights),
            "eta": self.weights @ eta,
            "eta_squared": self.weights @ eta**2,
            "squashed": self.weights @ squashed,
            "squashed_squared": self.weights @ squashed**2,
        }
        return np.array([scalars[name] for name in SCALARS], np.float64)


def _scores(local: Local, block: Floats) -> Floats:
    """Each row's influence on the gradient of the line."""
    if isinstance(local, InRiskSets):
        return local.likelihood.residuals(block)[0].T
    return local.centred(block).T * local.psi
