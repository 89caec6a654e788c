"""Joint tests of a factor's terms, and linear contrasts."""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from dissd.numerics.wald import COLUMNS, wald_row
from dissd.strategy.fit import Inference
from dissd.strategy.problem import INTERCEPT, Problem
from dissd.support.errors import InputError
from dissd.support.types import Ints, Json
from dissd.support.wording import listed

_SIGN = re.compile(r"\s*([+-]?)\s*")
_WEIGHT = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*\*\s*")


@dataclass(frozen=True)
class Hypotheses:
    tests: dict[str, list[int]]
    contrasts: dict[str, dict[int, float]]

    @classmethod
    def asked_of(cls, problem: Problem) -> "Hypotheses":
        """Resolve the names before the fit, so that a slip costs no rounds."""
        options = problem.options
        tests = {name: problem.positions(name) for name in options.test}
        contrasts = {text: _weights(text, problem.names) for text in options.contrast}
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
                {"name": name, **_joint_test(problem, inference, terms)}
                for name, terms in self.tests.items()
            ],
            "contrasts": [
                {"name": text, **_contrast(problem, inference, weights)}
                for text, weights in self.contrasts.items()
            ],
        }


def _weights(text: str, names: tuple[str, ...]) -> dict[int, float]:
    """Read `a - b` or `0.5*a + 0.5*b`. Names may hold any character, so the longest match wins."""
    weights: dict[int, float] = {}
    rest = text.strip()
    while rest or not weights:
        sign = _SIGN.match(rest)
        assert sign is not None
        rest = rest[sign.end() :]
        number = _WEIGHT.match(rest)
        rest = rest[number.end() :] if number else rest
        matches = [
            term
            for term, name in enumerate(names)
            if rest.startswith(name) and rest[len(name) :].lstrip()[:1] in ("", "+", "-")
        ]
        if not matches:
            raise InputError(
                f"--contrast '{text}': no term's name starts at '{rest}'. Write terms as the table "
                "names them, joined by + or -, such as '2*a - b'"
            )
        term = max(matches, key=lambda k: len(names[k]))
        weight = float(sign[1] + (number[1] if number else "1"))
        weights[term] = weights.get(term, 0.0) + weight
        rest = rest[len(names[term]) :]
    return weights


def _joint_test(problem: Problem, inference: Inference, group: list[int]) -> Json:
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


def _contrast(problem: Problem, inference: Inference, weights: dict[int, float]) -> Json:
    terms = list(weights)
    if lacking := [problem.names[term] for term in terms if term in problem.reasons]:
        return dict.fromkeys(COLUMNS) | {"reason": f"{listed('term', lacking)} cannot be estimated"}
    at = np.searchsorted(inference.joint, terms)
    scaled = np.array(list(weights.values())) * problem.units[terms]
    variance = max(scaled @ inference.covariance[np.ix_(at, at)] @ scaled, 0.0)
    estimate, df = scaled @ inference.estimate[terms], inference.df[terms].min()
    return wald_row(estimate, np.sqrt(variance), df, problem.options.confidence)
