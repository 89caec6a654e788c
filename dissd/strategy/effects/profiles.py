"""The terms of an average row, in which some covariates have chosen values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dissd.data.design.bases import Spline
from dissd.data.design.coding import Part
from dissd.data.design.covariates import (
    Covariate,
    Supposed,
    covariates_in,
    is_stratum,
    main_effects,
)
from dissd.data.design.design import Design
from dissd.data.design.factors import Transform
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Floats, Json

_GRID = 200
_TRIALS = 30
"""Supposed rows for each term, so that no cell is missed."""


@dataclass(frozen=True)
class Comparison:
    """Two values of a covariate."""

    name: str
    """The term that it belongs to."""
    low: float
    high: float


@dataclass(frozen=True)
class Profiles:
    design: Design
    moments: Floats
    """The means and standard deviations of the design's terms."""
    means: Floats
    """The terms' means, as the rows are weighted and imputed where that is known."""
    usable: Flags
    """The terms that have an estimate."""
    level_counts: Floats

    @classmethod
    def of(cls, problem: Problem, slopes: list[Json]) -> "Profiles":
        """`slopes` are the record's."""
        design, moments = problem.design, problem.moments
        assert moments is not None
        means, gapped = moments[0].copy(), problem.gaps.columns if problem.gaps else {}
        for main in main_effects(design).values() if gapped else ():
            # The moments count each gap at its fill, which for a factor is one of its levels.
            if (name := main.factor.column or "") in gapped and gapped[name].values:
                fill, own = np.array([(design.plan.fills or {})[name]]), gapped[name]
                filled = Supposed(design.plan, {main.node: fill}).part(main.main_part)[0]
                means[main.main_span] += (means[main.main_span] - filled) * own.gaps / own.count
        usable = np.array([term["se"] is not None for term in slopes], bool)
        return cls(design, moments, means, usable, problem.level_counts)

    def difference(
        self, covariate: Covariate, low: float, high: float, held: Mapping[Covariate, float] = {}
    ) -> Floats:
        """How the covariate's `terms` change between two of its values."""
        return np.asarray(self.differences(covariate, low, np.array([high]), held)[0])

    def differences(
        self, covariate: Covariate, low: float, highs: Floats, held: Mapping[Covariate, float] = {}
    ) -> Floats:
        """The terms at several values. Partners that are not `held` have their means."""
        chosen = {other: np.full(len(highs) + 1, value) for other, value in held.items()}
        rows = self._rows(covariate, chosen | {covariate: np.r_[low, highs]})
        changes = rows[1:] - rows[0]
        if not (usable := self.usable[covariate.terms]).all() and self._are_spare(covariate):
            changes[:, ~usable] = 0.0
        return np.asarray(changes)

    def comparisons(self, covariate: Covariate) -> list[Comparison]:
        """Each level against the reference, or one unit more than the mean."""
        if levels := covariate.levels:
            reference, *others = levels
            return [Comparison(covariate.term_of(k), levels[reference], levels[k]) for k in others]
        low = (self.two_values(covariate) or self.mean_and_sd(covariate))[0]
        return [Comparison(covariate.factor.name, low, low + 1)]

    def two_values(self, covariate: Covariate) -> tuple[float, float] | None:
        """Such as 0 and 1, if its variance is that of the two whole numbers around its mean."""
        mean, sd = self.mean_and_sd(covariate)
        low = float(math.floor(mean))
        is_binary = math.isclose(sd**2, (mean - low) * (low + 1 - mean), rel_tol=1e-9)
        return (low, low + 1) if is_binary and not covariate.has_basis else None

    def mean_and_sd(self, covariate: Covariate) -> tuple[float, float]:
        """A natural spline gives its argument's deviation only roughly."""
        span, node = covariate.main_span, covariate.factor.node
        if not (covariate.has_basis and isinstance(node, Transform)):
            return float(self.moments[0, span.start]), float(self.moments[1, span.start])
        state = self.design.plan.learned.get(node.code, {})
        if not isinstance(node.basis, Spline):
            own = [state["centre"][0], state["scale"][0]] if state else self.moments[:, span.start]
            return float(own[0]), float(own[1])
        # A spline's columns add up to its argument and to that squared, and so do their means.
        low, high = self.bounds(covariate) or (0.0, 1.0)
        shares = np.linspace(0, 1, _GRID)
        basis = np.column_stack(
            [np.ones(_GRID), node.basis.apply(low + shares * (high - low), state)]
        )
        weights = np.linalg.lstsq(basis, np.column_stack([shares, shares**2]), rcond=None)[0]
        mean, square = np.r_[1.0, self.moments[0, span]] @ weights
        return low + mean * (high - low), math.sqrt(max(square - mean**2, 1e-4)) * (high - low)

    def bounds(self, covariate: Covariate) -> tuple[float, float] | None:
        """A spline's outer knots."""
        node = covariate.factor.node
        if not (isinstance(node, Transform) and isinstance(node.basis, Spline)):
            return None
        knots = self.design.plan.learned.get(node.code, {}).get("knots", node.basis.knots)
        return float(knots[0] or 0.0), float(knots[-1] or 0.0)

    def _are_spare(self, covariate: Covariate) -> bool:
        """Whether the formula itself makes the terms without an estimate repeat the others.

        The last column of `cr(x, df=4)` does, and costs nothing. An empty cell's term does not.
        """
        rng, count = np.random.default_rng(0), _TRIALS * len(covariate.terms)

        def drawn(one: Covariate) -> Floats:
            if one.levels:
                return rng.choice(list(one.levels.values()), count)
            mean, sd = self.mean_and_sd(one)
            return rng.uniform(*(self.bounds(one) or (mean, mean + (sd or 1.0))), count)

        held = {partner: drawn(partner) for partner in covariate.partners}
        low, high = (self._rows(covariate, held | {covariate: drawn(covariate)}) for _ in range(2))
        if not (sizes := np.linalg.norm(high - low, axis=0)).all():
            return False
        changes = (high - low) / sizes
        rest = changes[:, self.usable[covariate.terms]]
        ranks = [np.linalg.matrix_rank(x, 1e-8) if x.size else 0 for x in (changes, rest)]
        return bool(ranks[0] == ranks[1])

    def _rows(self, covariate: Covariate, chosen: Mapping[Covariate, Floats]) -> Floats:
        blocks, count = [], len(chosen[covariate])
        for block, _ in covariate.spans:
            product = np.ones((count, 1))
            for part in block.parts:
                grid = self._part(part, chosen)[:, :, None] * product[:, None, :]
                product = grid.reshape(count, -1)
            blocks.append(product)
        return np.hstack(blocks)

    def _part(self, part: Part, chosen: Mapping[Covariate, Floats]) -> Floats:
        factor, count = part.factor, len(next(iter(chosen.values())))
        main = main_effects(self.design).get(factor.name)
        if not any(covariate.moves(factor) for covariate in chosen):
            if main is not None:
                return np.tile(self._means(main, part), (count, 1))
            if is_stratum(self.design, factor):
                counts = self.level_counts[
                    [n == factor.column for n, _ in self.design.term_levels()]
                ]
                return np.tile(counts[list(part.levels or ())] / counts.sum(), (count, 1))
        usual = {
            other: np.full(count, self.mean_and_sd(other)[0])
            for other in covariates_in(self.design, factor)
            if not other.levels
        }
        given = {covariate.node: values for covariate, values in (usual | dict(chosen)).items()}
        return Supposed(self.design.plan, given).part(part)

    def _means(self, main: Covariate, part: Part) -> Floats:
        means = self.means[main.main_span]
        if part.levels is None:
            return means
        shares = np.full(len(main.levels), 1 - means.sum())  # The reference has no column.
        shares[list(main.main_part.levels or ())] = means
        return shares[list(part.levels)]


def rounded(value: float, sd: float) -> float:
    """Down to the second digit of the standard deviation."""
    return round(value, 1 - math.floor(math.log10(sd or 1.0))) + 0.0
