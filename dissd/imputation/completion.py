"""Drawing the gaps of one group of rows, a few imputations at a time, by Gibbs's sampler."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, ndtr

from dissd.imputation.equations import Equations, Regression
from dissd.imputation.evidence import Evidence, Outcome
from dissd.imputation.gapped import GappedRows
from dissd.imputation.noise import Noise
from dissd.imputation.patients import Following
from dissd.numerics.matrix.dense import by_cluster
from dissd.support.types import Flags, Floats, Ints

_CELLS_AT_ONCE = 1_000_000
_NEWTON_STEPS = 12
_SHORT_STEP = 0.1


@dataclass(frozen=True)
class Fitted:
    """All regressions at all rows. Arrays are imputations by rows by features, or broadcast."""

    features: Floats
    evidence: Floats
    psi: Floats
    curvature: Floats
    """The rungs' curvature. A number's is its row's weight."""
    shift: Floats
    """The group's own intercepts."""
    information: Floats
    """The sum of the curvatures."""


@dataclass(frozen=True)
class Links:
    """The other gaps on which one feature's draws depend: those of its predictors, in its rows."""

    gaps: Ints
    """The rows that lack the feature."""
    cells: Ints
    """In the flattened rows by features."""
    features: Ints
    summing: csr_array
    """Adds the cells up by row."""


@dataclass(frozen=True)
class Completion:
    """A site's labelled rows, its unlabelled rows and a pool are each one group."""

    equations: Equations
    rows: GappedRows
    noise: Noise
    outcome: Outcome | None = None
    has_own_intercepts: bool = True

    def batches(self) -> Iterator["Batch"]:
        size = max(1, _CELLS_AT_ONCE // max(self.rows.features.size, 1))
        for start in range(0, self.equations.count, size):
            yield Batch(self, slice(start, min(start + size, self.equations.count))).drawn()

    def draws(self) -> Floats:
        """Imputations by gaps."""
        return np.vstack([batch.draws() for batch in self.batches()])

    @cached_property
    def regressions(self) -> tuple[Regression, ...]:
        return (self.equations if self.outcome else self.equations.without_outcome()).regressions

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(self.equations, self.rows, self.outcome, self.equations.outcome_model[0])

    @cached_property
    def complete(self) -> Floats:
        """A column of ones, and the complete terms that any regression uses."""
        return np.column_stack([np.ones(len(self.rows)), self.rows.x.columns(self._terms)])

    @cached_property
    def places(self) -> list[Ints]:
        """Each regression's coefficients among `complete`, then the features, then the outcome."""
        terms, width = self.equations.term_count, self.complete.shape[1]
        position = np.r_[np.zeros(terms, np.int64), width + np.arange(len(self.regressions))]
        position[self._terms] = np.arange(1, width)
        last = width + len(self.regressions)
        return [np.r_[0, position[r.predictors], last] for r in self.regressions]

    @cached_property
    def responses(self) -> Floats:
        """A number's feature, and a rung's 0 or 1."""
        responses, first = self.rows.features.copy(), self.equations.numbers
        responses[:, first:] = responses[:, first:] > 0
        return responses

    @cached_property
    def weights(self) -> Floats:
        """Rows by features: each row's weight in each regression."""
        equations, missing = self.equations, self.rows.missing
        weights = np.empty_like(self.responses)
        for k, (target, own) in enumerate(zip(equations.targets, equations.features, strict=True)):
            answers = self.responses[:, own] * bool(target.values)
            is_open = answers.cumsum(axis=1) == answers
            weights[:, own] = is_open & ~missing[:, [k, *target.companions]].any(
                axis=1, keepdims=True
            )
        if self.outcome is None:  # These rows scatter more, since their outcome is unknown.
            pairs = zip(equations.regressions, self.regressions, strict=True)
            weights *= [np.mean((with_y.noise / own.noise) ** 2) for with_y, own in pairs]
            return weights
        return weights if self.outcome.weights is None else weights * self.outcome.weights[:, None]

    @cached_property
    def observed(self) -> Floats:
        """The features, with zero in the gaps."""
        return np.where(self._lacking, 0.0, self.rows.features)

    @cached_property
    def links(self) -> list[Links]:
        found, terms = [], self.equations.term_count
        for k, regression in enumerate(self.regressions):
            gaps, used = np.flatnonzero(self._lacking[:, k]), regression.predictors
            used = used[used >= terms] - terms
            rows, at = np.nonzero(self._lacking[gaps][:, used])
            starts = np.searchsorted(rows, np.arange(len(gaps) + 1))
            parts = np.ones(len(rows)), np.arange(len(rows)), starts
            summing = csr_array(parts, shape=(len(gaps), len(rows)))
            found.append(
                Links(gaps, gaps[rows] * len(self.regressions) + used[at], used[at], summing)
            )
        return found

    @cached_property
    def _lacking(self) -> Flags:
        widths = [len(target.centres) for target in self.equations.targets]
        return np.repeat(self.rows.missing, widths, axis=1)

    @cached_property
    def pulls(self) -> Floats:
        return np.array([regression.pull for regression in self.regressions])

    @cached_property
    def _terms(self) -> Ints:
        used = np.unique(np.concatenate([r.predictors for r in self.regressions]))
        return used[used < self.equations.term_count]


class Batch:
    def __init__(self, group: Completion, imputations: slice) -> None:
        self.group, self.imputations = group, imputations
        self.size, self.width = imputations.stop - imputations.start, group.complete.shape[1]
        self.features = np.repeat(group.rows.features[:, :, None], self.size, axis=2)
        """Rows by features by imputations."""
        count = len(group.regressions)
        self.coefficients = np.zeros((self.size, self.width + count + 1, count))
        for k, regression in enumerate(group.regressions):
            self.coefficients[:, group.places[k], k] = regression.coefficients[imputations]
        self.spreads = np.array([r.noise[imputations] for r in group.regressions]).T
        self.fixed = group.complete @ self.coefficients[:, : self.width]
        """The part of each prediction that no draw changes."""
        self.slopes = np.ascontiguousarray(self.coefficients[:, self.width : -1].transpose(2, 1, 0))
        """For each regression, features by imputations."""
        self.known = [
            self.fixed[:, links.gaps, k].T + group.observed[links.gaps] @ self.slopes[k]
            for k, links in enumerate(group.links)
        ]
        """At each regression's gaps, the part of the prediction that rests on observed cells."""
        self.shift = np.zeros((self.size, count))
        self.following: Following | None = None

    def drawn(self) -> "Batch":
        group, intercepts = self.group, self.shift
        wobble = group.noise.normal(self.shift.shape[1], self.imputations, 0).T * self.spreads
        for turn in range(group.equations.passes):
            # The intercepts follow the predictors, which have mostly settled after one pass.
            if group.has_own_intercepts and turn in (0, 2, 5):
                fitted = self.fitted(group.evidence)
                intercepts = fitted.shift + wobble / np.sqrt(fitted.information + group.pulls)
                if patients := group.evidence.patients:
                    residuals = -fitted.psi / np.where(group.weights > 0, group.weights, np.inf)
                    self.following = patients.following(residuals, np.sign(group.weights))
            for target, gaps in enumerate(group.rows.gaps):
                if len(gaps):
                    self._redraw(target, gaps, intercepts, turn)
        return self

    def fitted(self, evidence: Evidence) -> Fitted:
        """Each regression's slope and curvature at each row, given the group's best intercept."""
        group, first = self.group, self.group.equations.numbers
        features = np.ascontiguousarray(self.features.transpose(2, 0, 1))
        outcome = evidence.everywhere(features)
        psi = features @ self.coefficients[:, self.width : -1]
        psi += self.fixed
        psi += outcome * self.coefficients[:, -1:]
        information = np.tile(group.weights.sum(axis=0), (self.size, 1))

        numbers, weights = psi[:, :, :first], group.weights[:, :first]
        numbers -= group.responses[:, :first]
        total = np.einsum("mnk,nk->mk", numbers, weights)
        self.shift[:, :first] = -total / (information + group.pulls)[:, :first]
        numbers += self.shift[:, None, :first]
        numbers *= weights

        psi[:, :, first:], curvature = self._rungs(psi[:, :, first:].copy())
        information[:, first:] = curvature.sum(axis=1)
        return Fitted(features, outcome, psi, curvature, self.shift.copy(), information)

    def draws(self) -> Floats:
        """Imputations by gaps, as values of the table."""
        rows, equations, parts = self.group.rows, self.group.equations, []
        for target, own, gaps, scale in zip(
            equations.targets, equations.features, rows.gaps, rows.scales, strict=True
        ):
            drawn = self.features[gaps, own]
            if target.values:
                is_this = np.concatenate([drawn > 0, np.ones_like(drawn[:, :1], bool)], axis=1)
                parts.append(np.array(target.values)[is_this.argmax(axis=1)])
            else:
                parts.append(scale.back(target.centres[0] + target.spreads[0] * drawn[:, 0]))
        return np.vstack(parts).T

    def _rungs(self, eta: Floats) -> tuple[Floats, Floats]:
        group, first = self.group, self.group.equations.numbers
        shift, pulls = self.shift[:, first:], group.pulls[first:]
        weights, answers = group.weights[:, first:], group.responses[:, first:]
        for _ in range(_NEWTON_STEPS):
            chance = expit(eta + shift[:, None])
            psi, curvature = weights * (chance - answers), weights * chance * (1 - chance)
            step = (psi.sum(axis=1) + pulls * shift) / (curvature.sum(axis=1) + pulls)
            shift -= np.clip(step, -1.0, 1.0)
            if np.abs(step).max(initial=0.0) < _SHORT_STEP:
                break
        return psi - curvature * np.clip(step, -1.0, 1.0)[:, None], curvature

    def _redraw(self, at: int, gaps: Ints, intercepts: Floats, turn: int) -> None:
        group = self.group
        target, own = group.equations.targets[at], group.equations.features[at]
        is_open = np.ones((len(gaps), self.size), bool)
        for rung, k in enumerate(range(own.start, own.stop)):
            links = group.links[k]
            drawn = self.features.reshape(-1, self.size).take(links.cells, axis=0)
            drawn *= self.slopes[k].take(links.features, axis=0)
            eta = links.summing @ drawn + self.known[k] + intercepts[:, k]
            eta += group.evidence.at(gaps, self.features, k) * self.coefficients[:, -1, k]
            wanted = len(gaps), self.imputations, turn * len(group.regressions) + k
            if group.evidence.patients:
                value = self._of_patients(k, gaps, eta, wanted)
            elif target.values:
                value = 1.0 * (group.noise.uniform(*wanted) < expit(eta))
            else:
                value = eta + self.spreads[:, k] * group.noise.normal(*wanted)
            if target.values:
                is_this = is_open & (value > 0)
                is_open &= ~is_this
                value = (is_this - target.centres[rung]) / target.spreads[rung]
            self.features[gaps, k] = value

    def _of_patients(
        self, k: int, gaps: Ints, eta: Floats, wanted: tuple[int, slice, int]
    ) -> Floats:
        """A feature's draws where patients repeat. A rung's is above zero for its own value."""
        group, patients, following = self.group, self.group.evidence.patients, self.following
        assert patients is not None
        assert following is not None
        is_number, known = k < group.equations.numbers, patients.known[gaps, k, None]
        patient = np.unique(patients.of_row[gaps], return_inverse=True)[1]
        shared = group.noise.normal(*wanted)[patient]
        if patients.is_constant[k]:
            eta = (by_cluster(1 / np.bincount(patient)[patient], patient) @ eta)[patient]
            drawn = eta + self.spreads[:, k] * shared if is_number else expit(eta) - ndtr(shared)
            return np.where(np.isnan(known), drawn, known)
        shift, together, alone = (part[gaps, k] for part in vars(following).values())
        noise = together * shared + alone * group.noise.normal(*wanted)
        if is_number:
            return np.asarray(eta + shift + self.spreads[:, k] * noise)
        return np.asarray(expit(eta) + shift - ndtr(noise / np.hypot(together, alone)))
