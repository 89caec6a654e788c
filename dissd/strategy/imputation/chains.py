"""The chains of imputations. They ride on the fit's rounds until they settle, and then freeze."""

from dataclasses import replace

import numpy as np
from scipy.special import logit, stdtrit

from dissd.imputation.equations import Equations, Regression, Target
from dissd.imputation.gapped import terms_of
from dissd.imputation.sums import split_sums
from dissd.protocol.queries.step import Refit, StepTotals
from dissd.strategy.imputation.posterior import Turn, take_turn
from dissd.strategy.imputation.targets import LEAST_OBSERVED, targets_of
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Floats, Ints
from dissd.support.wording import counted

LEAST_SWEEPS, MOST_SWEEPS = 6, 20
POOL_SWEEP = 3
"""After so many sweeps the completed rows are good enough for the precision matrix."""

_SCREENED_SWEEPS = (0, 2, 3)
_NEIGHBOURS_AT_ONCE = 8
_NEIGHBOUR_SCORE = 3.0
_ROWS_PER_NEIGHBOUR = 10
_ROWS_PER_PREDICTOR = 2
_PASSES, _LAST_PASSES = 4, 10
_HARMLESS_DRIFT = 0.2
"""In standard errors, over two sweeps."""
_BINARY_EFFECT_SD = 2.5
"""In a rung, the prior's spread for a predictor of 0 and 1. Any other's is 1 per its own spread."""


class Chains:
    def __init__(self, problem: Problem, targets: tuple[Target, ...]) -> None:
        assert problem.gaps is not None
        self.problem, self.count = problem, problem.options.impute or 0
        self.is_frozen = False
        self.drifting: list[str] = []
        """The columns whose regressions were still on the move at the last sweep."""
        self.crowded: set[str] = set()
        """Those with too few rows to take all of the model's terms as predictors."""
        self._rng = np.random.default_rng(problem.options.seed)
        self._turns: list[dict[int, Turn]] = []
        self._owners = [k for k, target in enumerate(targets) for _ in target.centres]
        starts = [start for target in targets for start in self._starts(target)]
        self._rows = [rows for _, rows in starts]
        self.equations = Equations(
            targets=targets,
            regressions=tuple(regression for regression, _ in starts),
            seed=problem.options.seed,
            unlabelled_share=min(problem.rows / max(problem.gaps.unlabelled, 1), 1.0),
            evidence=problem.family.evidence,
            outcome_model=np.tile(self._outcome_model(problem.intercept_alone(), None), (2, 1)),
        )
        self._stands_for = self._features_by_term()
        self.imputed_terms = np.array(sorted(self._stands_for), np.int64)
        self._admit_terms(np.flatnonzero(problem.forced))

    @property
    def refit(self) -> Refit:
        if self.is_frozen:
            return "no"
        is_screened = self.problem.select == "sparse" and self.equations.sweep in _SCREENED_SWEEPS
        return "screen" if is_screened else "yes"

    def sweep(self, totals: StepTotals, beta: Floats, scale: float | None) -> None:
        """Draw new regressions from a round's sums, given the outcome's model after that round."""
        assert totals.regressions is not None
        old = self.equations
        sums, prior = split_sums(old, totals.regressions), self._prior()
        turns, regressions = {}, []
        for k, regression in enumerate(old.regressions):
            if k in sums:
                own = None if k < old.numbers else prior[regression.predictors]
                turns[k] = take_turn(regression, sums[k], own, self.count, self._rng)
            regressions.append(turns[k].regression if k in turns else self._repeated(regression))
        self._turns = [*self._turns[-2:], turns]
        self.equations = replace(
            old,
            regressions=tuple(regressions),
            sweep=old.sweep + 1,
            passes=_PASSES,
            outcome_model=np.array([old.outcome_model[1], self._outcome_model(beta, scale)]),
        )
        is_last = self.equations.sweep >= min(MOST_SWEEPS, self.problem.options.max_rounds // 2)
        has_grown = not is_last and self._admit_terms(np.flatnonzero(beta))
        if totals.screening is not None:
            for k in sums:
                self._admit_neighbours(k, totals.screening[k] / np.sqrt(sums[k].scalars[4] + 1e-12))
        self.drifting = self._drifting()
        is_settled = self.equations.sweep >= LEAST_SWEEPS and not (self.drifting or has_grown)
        if is_settled or is_last:
            self.is_frozen, self.equations = True, replace(self.equations, passes=_LAST_PASSES)

    def _drifting(self) -> list[str]:
        """Where the outcome's coefficient moved the same way in all chains, beyond their noise."""
        targets, now, before = self.equations.targets, self._turns[-1], self._turns[0]
        if len(self._turns) < 3:
            return [target.name for target in targets]
        chance = stdtrit(self.count - 1, 1 - 0.025 / max(len(now), 1)) / np.sqrt(self.count)
        names = []
        for k, turn in now.items():
            change = turn.estimates[:, -1] - before[k].estimates[:, -1]
            if abs(change.mean()) > _HARMLESS_DRIFT * turn.effect_se + chance * change.std(ddof=1):
                names.append(targets[self._owners[k]].name)
        return list(dict.fromkeys(names))

    def _admit_terms(self, terms: Ints) -> bool:
        """Each term of the outcome's model predicts every column. True if any is new."""
        usable = terms[self.problem.usable_slopes[terms]].tolist()
        wanted = [k for term in usable for k in self._stands_for.get(term, [term])]
        has_grown = False
        for k, rows in enumerate(self._rows):
            new = self._new(k, wanted)
            room = max(rows // _ROWS_PER_PREDICTOR - self._size(k), 0)
            if len(new) > room and self.equations.regressions[k].is_fitted:
                self.crowded.add(self.equations.targets[self._owners[k]].name)
            has_grown |= self._add(k, new[:room])
        return has_grown

    def _admit_neighbours(self, k: int, scores: Floats) -> None:
        sizes = np.abs(scores).round(6)
        sizes[: self.problem.term_count] *= self.problem.usable_slopes
        sizes[self.imputed_terms] = 0.0
        passing = np.flatnonzero(sizes > _NEIGHBOUR_SCORE)
        new = self._new(k, passing[np.argsort(-sizes[passing], kind="stable")].tolist())
        room = max(self._rows[k] // _ROWS_PER_NEIGHBOUR - self._size(k), 0)
        self._add(k, new[: min(room, _NEIGHBOURS_AT_ONCE)])

    def _size(self, k: int) -> int:
        return len(self.equations.regressions[k].predictors)

    def _new(self, k: int, candidates: list[int]) -> list[int]:
        own, first = self.equations.features[self._owners[k]], self.problem.term_count
        known = {*self.equations.regressions[k].predictors.tolist()}
        known.update(range(first + own.start, first + own.stop))
        return [other for other in dict.fromkeys(candidates) if other not in known]

    def _add(self, k: int, new: list[int]) -> bool:
        regressions = list(self.equations.regressions)
        if not new or not (old := regressions[k]).is_fitted:
            return False
        regressions[k] = replace(
            old,
            predictors=np.r_[old.predictors, new],
            coefficients=np.insert(old.coefficients, [-1] * len(new), 0.0, axis=1),
            stand_in=np.r_[old.stand_in, np.zeros(len(new))],
        )
        self.equations = replace(self.equations, regressions=tuple(regressions))
        return True

    def _starts(self, target: Target) -> list[tuple[Regression, int]]:
        """Each feature's regression without predictors, and the rows that it has."""
        assert self.problem.gaps is not None
        own = self.problem.gaps.columns[target.name]
        empty = Regression(np.zeros(0, np.int64), np.zeros((1, 2)), np.ones(1), np.zeros(1))
        if not target.values:
            return [(empty, own.count)]
        starts, rows = list[tuple[Regression, int]](), own.count
        for count in list(own.values.values())[:-1]:
            # The next rung's rows differ from this one's by `count`.
            is_fitted = count >= max(self.problem.least_gaps, LEAST_OBSERVED)
            is_fitted &= (target.name, len(starts)) not in self.problem.gaps.unfitted
            start = np.array([[logit(count / rows), 0.0]])
            pull = empty.pull if is_fitted else 1e9
            starts.append(
                (replace(empty, coefficients=start, is_fitted=is_fitted, pull=pull), rows)
            )
            rows -= count
        return starts

    def _repeated(self, regression: Regression) -> Regression:
        coefficients = np.tile(regression.coefficients[0], (self.count, 1))
        return replace(regression, coefficients=coefficients, noise=np.ones(self.count))

    def _features_by_term(self) -> dict[int, list[int]]:
        """As a predictor, a term of incomplete columns is replaced by their features."""
        problem, found = self.problem, dict[int, list[int]]()
        for target, own in zip(self.equations.targets, self.equations.features, strict=True):
            features = range(problem.term_count + own.start, problem.term_count + own.stop)
            for term in terms_of(problem.design, {target.name}).tolist():
                found.setdefault(term + problem.first_slope, []).extend(features)
        return found

    def _prior(self) -> Floats:
        """For each predictor of a rung, the precision of its standardised coefficient."""
        centre, spread = self.problem.scaling[:, :-1]
        binary = np.where(np.isclose(spread**2, centre * (1 - centre)), spread, np.inf)
        features = [s if t.values else np.inf for t in self.equations.targets for s in t.spreads]
        spreads = np.concatenate([np.ones(self.problem.first_slope), binary, features])
        return np.asarray(np.maximum(1 / (_BINARY_EFFECT_SD * spreads) ** 2, 1.0))

    def _outcome_model(self, beta: Floats, scale: float | None) -> Floats:
        baseline = self.problem.null_intercept * (self.problem.intercept == "site")
        return np.concatenate([beta, [baseline, scale or 1.0]])


def start_chains(problem: Problem) -> tuple[Problem, Chains | None]:
    """The chains, if any column needs them. Their sums count against the sites' working sets."""
    if not (problem.gaps and problem.gaps.columns and (targets := targets_of(problem))):
        return problem, None
    if problem.options.max_rounds < 2 * LEAST_SWEEPS:
        raise InputError(f"--impute needs --max-rounds of {2 * LEAST_SWEEPS} or more")
    chains = Chains(problem, targets)
    if problem.most_columns is None or problem.most_columns >= problem.term_count:
        return problem, chains
    left = problem.most_columns - int((~problem.forced[chains.imputed_terms]).sum())
    if left < (problem.forced & problem.usable).sum():
        raise RefusalError(
            f"imputing {counted(len(targets), 'column')} needs more than the "
            f"{problem.most_columns} Hessian columns that the sites' policies allow "
            "(policy.working_share); leave out some incomplete columns"
        )
    return replace(problem, most_columns=left), chains
