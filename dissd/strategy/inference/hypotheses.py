"""Joint tests of a factor's terms, and linear contrasts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from dissd.data.design.spelling import read_contrast
from dissd.numerics.wald import COLUMNS, wald_row
from dissd.strategy.fitted import Fit, Inference
from dissd.strategy.inference.together import Together
from dissd.strategy.problem import INTERCEPT, Problem
from dissd.support.errors import InputError
from dissd.support.types import Ints, Json
from dissd.support.wording import listed


@dataclass(frozen=True)
class Hypotheses:
    tests: dict[str, list[int]]
    contrasts: dict[str, dict[int, float]]

    @classmethod
    def asked_of(cls, problem: Problem) -> "Hypotheses":
        """Resolve the names before the fit, so that a slip costs no rounds."""
        options = problem.options
        tests = {name: problem.positions(name) for name in options.test}
        contrasts = {text: read_contrast(text, problem.names) for text in options.contrast}
        asked = cls(tests, contrasts)
        if problem.first_slope and 0 in asked.terms:
            raise InputError(f"--test and --contrast take slopes only, not '{INTERCEPT}'")
        return asked

    @property
    def terms(self) -> Ints:
        groups = [*self.tests.values(), *map(list, self.contrasts.values())]
        return np.array(sorted({term for group in groups for term in group}), dtype=np.int64)

    def evaluate(self, problem: Problem, fit: Fit) -> Json:
        return {
            "tests": [
                {"name": name, **joint_test(problem, fit, terms)}
                for name, terms in self.tests.items()
            ],
            "contrasts": [
                {"name": text, **contrast(problem, _views(problem, fit, list(weights)), weights)}
                for text, weights in self.contrasts.items()
            ],
        }


def joint_test(problem: Problem, fit: Fit, group: list[int]) -> Json:
    tests = (_wald_test(problem, view, group) for view in _views(problem, fit, group))
    return max(tests, key=lambda test: -1.0 if test["p_value"] is None else test["p_value"])


def contrast(problem: Problem, views: list[Inference], weights: dict[int, float]) -> Json:
    return max((_sum(problem, view, weights) for view in views), key=lambda row: row["se"] or 0.0)


def _views(problem: Problem, fit: Fit, terms: list[int]) -> list[Inference]:
    """The table's own, unless the terms' likelihoods were taken one by one though they overlap."""
    inference, shapes = fit.inference, fit.directions and fit.directions.shapes
    assert inference is not None
    if problem.select == "sparse" and len(terms) > 1 and shapes:
        rare = [term for term in terms if "interval" in inference.extras.get(term, {})]
        if rare and not shapes.is_binary[terms].all():
            return Together.of(problem, fit).views(is_rare=True)
    return [inference]


def _wald_test(problem: Problem, inference: Inference, group: list[int]) -> Json:
    """Wald's test that the estimable terms of a group are all zero."""
    terms = [term for term in group if term not in problem.reasons]
    at = np.searchsorted(inference.joint, terms)
    se, count = inference.se[terms], len(terms)
    named: Json = {"terms": [problem.names[term] for term in terms], "df": count}
    if count and (se > 0).all():
        correlation = inference.covariance[np.ix_(at, at)] / se / se[:, None]
        if np.linalg.eigvalsh(correlation)[0] > 1e-10:
            z, df = inference.estimate[terms] / se, inference.df[terms].min()
            statistic = float(z @ np.linalg.solve(correlation, z))
            p_value = (
                chdtrc(count, statistic) if np.isinf(df) else fdtrc(count, df, statistic / count)
            )
            return named | {"statistic": statistic, "p_value": float(p_value)}
    reason = "its terms cannot be estimated together, or there are too few clusters for them"
    return named | {"statistic": None, "p_value": None, "reason": reason}


def _sum(problem: Problem, inference: Inference, weights: dict[int, float]) -> Json:
    terms = list(weights)
    if lacking := [problem.names[term] for term in terms if term in problem.reasons]:
        return dict.fromkeys(COLUMNS) | {"reason": f"{listed('term', lacking)} cannot be estimated"}
    at = np.searchsorted(inference.joint, terms)
    scaled = np.array(list(weights.values())) * problem.units[terms]
    variance = max(scaled @ inference.covariance[np.ix_(at, at)] @ scaled, 0.0)
    estimate, df = scaled @ inference.estimate[terms], inference.df[terms].min()
    return wald_row(estimate, np.sqrt(variance), df, problem.options.confidence)
