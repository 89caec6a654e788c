"""Intervals and tests for sums of coefficients."""

from dataclasses import dataclass

import numpy as np

from dissd.numerics.wald import COLUMNS
from dissd.strategy.fitted import Fit, Inference
from dissd.strategy.inference.hypotheses import contrast, joint_test
from dissd.strategy.inference.together import Together
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True)
class Estimates:
    """Terms are positions in the design, and weights are in the user's units."""

    problem: Problem
    fit: Fit
    together: Together
    table: list[Json]
    """The record's slopes."""

    def of_sum(self, terms: Ints, weights: Floats) -> Json:
        """The columns of a coefficient table."""
        terms, weights = terms[weights != 0], weights[weights != 0]
        if len(terms) == 1 and np.isclose(weights[0], 1.0, 1e-9, 0):
            row = self.table[terms[0]]
            return {key: row[key] for key in (*COLUMNS, "interval", "reason") if key in row}
        if not len(terms):
            return dict.fromkeys(COLUMNS, 0.0) | {"se": None, "p_value": None}
        at = (terms + self.problem.first_slope).tolist()
        return contrast(
            self.problem, self.views(terms), dict(zip(at, weights.tolist(), strict=True))
        )

    def of_sparse_model(self, terms: Ints, weights: Floats) -> Json:
        """A weighted sum of the coefficients that predict, which have no interval."""
        coefficients = [self.table[term]["coefficient"] for term in terms]
        return dict.fromkeys(COLUMNS) | {"estimate": float(weights @ coefficients)}

    def test(self, terms: Ints) -> Json:
        """That they are all zero, as `--test` has it."""
        found = joint_test(self.problem, self.fit, (terms + self.problem.first_slope).tolist())
        if len(terms) == 1 and "interval" in (row := self.table[terms[0]]):
            found |= {"statistic": None, "p_value": row["p_value"]}
        return {key: value for key, value in found.items() if key != "terms"}

    def views(self, terms: Ints) -> list[Inference]:
        return self.together.views(is_rare=any("interval" in self.table[term] for term in terms))

    def selected(self, terms: Ints) -> Floats:
        """1 for each term of the sparse model, and 0 for the others."""
        return np.isin(terms + self.problem.first_slope, self.fit.support).astype(np.float64)

    @property
    def joint(self) -> Ints:
        """The problem's positions of the terms that have a covariance."""
        return self.together.sandwich.joint
