"""Intervals and tests for sums of coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from dissd.numerics.wald import COLUMNS
from dissd.strategy.fit import Fit, Inference
from dissd.strategy.inference.hypotheses import contrast, joint_test
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True)
class Estimates:
    """Terms are positions in the design, and weights are in the user's units."""

    problem: Problem
    fit: Fit
    wald: Inference
    """Before any term was treated as rare. That moves single terms, which a sum would magnify."""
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
        weighted = dict(zip(at, weights.tolist(), strict=True))
        rows = (contrast(self.problem, one, weighted) for one in self.variants(terms))
        return max(rows, key=lambda row: row["se"] or 0.0)

    def of_sparse_model(self, terms: Ints, weights: Floats) -> Json:
        """The same sum of the coefficients that predict, which have no interval."""
        coefficients = [self.table[term]["coefficient"] for term in terms]
        return dict.fromkeys(COLUMNS) | {"estimate": float(weights @ coefficients)}

    def test(self, terms: Ints) -> Json:
        """That they are all zero."""
        at = (terms + self.problem.first_slope).tolist()
        tests = (joint_test(self.problem, one, at) for one in self.variants(terms))
        found = max(tests, key=lambda test: test["p_value"] or 0.0)
        if len(terms) == 1 and "interval" in (row := self.table[terms[0]]):
            found |= {"statistic": None, "p_value": row["p_value"]}
        return {key: value for key, value in found.items() if key != "terms"}

    def variants(self, terms: Ints) -> list[Inference]:
        """The inferences of which the most cautious counts.

        A sandwich collapses where few events bear on a term, so the model's variance joins it.
        """
        wald, at = self.wald, terms + self.problem.first_slope
        is_rare = any("interval" in self.table[term] for term in terms)
        if not (is_rare and np.isin(at, self.fit.support).all()):
            return [wald]
        se = wald.se.copy()
        se[wald.joint] = np.sqrt(np.abs(np.diag(self.inverse_hessian)))
        return [wald, replace(wald, se=se, covariance=self.inverse_hessian)]

    @property
    def inverse_hessian(self) -> Floats:
        """Of the selected terms, laid out as the covariance is."""
        directions, joint = self.fit.directions, self.wald.joint
        assert directions is not None
        assert directions.inverse is not None
        chosen = 1.0 * (joint[:, None] == directions.block)
        return np.asarray(chosen @ directions.inverse @ chosen.T)

    def selected(self, terms: Ints) -> Floats:
        """1 for each term of the sparse model, and 0 for the others."""
        return np.isin(terms + self.problem.first_slope, self.fit.support).astype(np.float64)
