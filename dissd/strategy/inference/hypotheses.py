"""Joint tests of a factor's terms, and linear contrasts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from dissd.data.design.spelling import read_contrast
from dissd.numerics.wald import COLUMNS, wald_row
from dissd.strategy.fit import Inference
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

    def evaluate(self, problem: Problem, inference: Inference) -> Json:
        return {
            "tests": [
                {"name": name, **joint_test(problem, inference, terms)}
                for name, terms in self.tests.items()
            ],
            "contrasts": [
                {"name": text, **contrast(problem, inference, weights)}
                for text, weights in self.contrasts.items()
            ],
        }


def joint_test(problem: Problem, inference: Inference, group: list[int]) -> Json:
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


def contrast(problem: Problem, inference: Inference, weights: dict[int, float]) -> Json:
    terms = list(weights)
    if lacking := [problem.names[term] for term in terms if term in problem.reasons]:
        return dict.fromkeys(COLUMNS) | {"reason": f"{listed('term', lacking)} cannot be estimated"}
    at = np.searchsorted(inference.joint, terms)
    scaled = np.array(list(weights.values())) * problem.units[terms]
    variance = max(scaled @ inference.covariance[np.ix_(at, at)] @ scaled, 0.0)
    estimate, df = scaled @ inference.estimate[terms], inference.df[terms].min()
    return wald_row(estimate, np.sqrt(variance), df, problem.options.confidence)
