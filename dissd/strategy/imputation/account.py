"""What the result says of the imputation: its models, its warnings, and what prediction needs."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dissd.imputation.equations import Equations, Regression, Target
from dissd.imputation.gapped import columns_of, terms_of
from dissd.imputation.scales import Scale, scales_of
from dissd.strategy.imputation.chains import Chains
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Json
from dissd.support.wording import counted, listed

_MANY_GAPS = 0.1
_STRONG_LOG_HAZARD = 0.5
"""For one standard deviation of a term."""


def imputation_record(problem: Problem, chains: Chains | None) -> Json:
    assert problem.gaps is not None
    scales = scales_of(problem.design.plan)
    models = dict(_models(problem, chains.equations)) if chains else {}
    columns = [
        {
            "name": name,
            "gaps": own.gaps,
            "share": own.gaps / problem.rows,
            "scale": scales.get(name, Scale()).kind,
            **models.get(name, {"model": "mode" if own.values else "mean", "predictors": []}),
        }
        for name, own in problem.gaps.columns.items()
    ]
    record = {"imputations": problem.options.impute, "columns": columns}
    if chains is None:
        return record | {"sweeps": 0, "settled": True}
    text, numbers = _for_prediction(problem, chains.equations).packed()
    return record | {
        "sweeps": chains.equations.sweep,
        "settled": not chains.drifting,
        "equations": {"structure": text, "numbers": numbers.tolist()},
    }


def cautions(problem: Problem, chains: Chains) -> Iterator[Notice]:
    assert problem.gaps is not None
    columns, targets = problem.gaps.columns, [target.name for target in chains.equations.targets]
    if chains.drifting:
        yield Notice(
            Code.UNSETTLED,
            f"The imputations of {listed('column', chains.drifting)} were still drifting after "
            f"{counted(chains.equations.sweep, 'sweep')}, so estimates may be biased. Leave out "
            "columns that are mostly empty or nearly collinear.",
        )
    if chains.crowded:
        yield Notice(
            Code.IMPUTATION,
            f"Too few rows have {listed('column', sorted(chains.crowded))} to impute from all of "
            "the model's terms, so estimates may be biased. Leave out such columns.",
        )
    absent = [name for name in targets if columns[name].sites_without]
    if absent and problem.intercept != "site" and not problem.options.random_intercepts:
        yield Notice(
            Code.IMPUTATION,
            f"Some site has no value of {listed('column', absent)}. Its baseline can then be "
            "mistaken for that column's effect, and intervals may not hold; add --site-intercepts.",
        )
    patchy = {name for name in targets if columns[name].gaps > _MANY_GAPS * problem.rows}
    if curved := list(_not_linear(problem, patchy)):
        yield Notice(
            Code.IMPUTATION,
            "The imputation models are linear and additive, so curves and interactions in columns "
            f"with many gaps are pulled towards zero: {listed('term', curved)}.",
        )
    if problem.follow_up is not None and (strong := _strong(problem, chains, patchy)):
        yield Notice(
            Code.IMPUTATION,
            "The imputation models only approximate a Cox model, so strong effects of columns with "
            f"many gaps are pulled towards zero, by up to a tenth: {listed('term', strong)}. "
            "Compare them with the complete cases'.",
        )


def _strong(problem: Problem, chains: Chains, patchy: set[str]) -> list[str]:
    beta, terms = chains.equations.outcome_model[1], terms_of(problem.design, patchy)
    return [problem.names[term] for term in terms if abs(beta[term]) > _STRONG_LOG_HAZARD]


def _not_linear(problem: Problem, patchy: set[str]) -> Iterator[str]:
    scales, seen = scales_of(problem.design.plan), dict[str, list[str]]()
    for block, _ in problem.design.spans:
        part, names = block.parts[0], set(columns_of(block))
        for name in names & patchy:
            is_affine = part.factor.name.startswith(("center(", "scale(", "standardize("))
            is_simple = part.factor.column or (
                len(part.names) == 1 and (name in scales or is_affine)
            )
            seen.setdefault(name, [])
            if len(block.parts) > 1 or len(names) > 1 or not is_simple:
                seen[name].append(block.term)
    yield from dict.fromkeys(term for name in sorted(seen) for term in seen[name])


def _models(problem: Problem, equations: Equations) -> Iterator[tuple[str, Json]]:
    names = [*problem.names, *(t.name for t in equations.targets for _ in t.centres)]
    for target, own in zip(equations.targets, equations.features, strict=True):
        used = (names[k] for r in equations.regressions[own] for k in r.predictors)
        yield target.name, {"model": _kind(target), "predictors": list(dict.fromkeys(used))}


def _kind(target: Target) -> str:
    return {0: "linear", 2: "logistic"}.get(len(target.values), "ladder")


def _for_prediction(problem: Problem, equations: Equations) -> Equations:
    """The mean regressions without the outcome, on the design's terms in their own units.

    A rung becomes a plain 0 or 1, since its centre is a level's share of the rows.
    """
    own_units = [
        pair if target.values else (0.0, 1.0)
        for target in equations.targets
        for pair in zip(target.centres, target.spreads, strict=True)
    ]
    centre, spread = np.hstack([problem.scaling[:, :-1], np.transpose(own_units)])
    targets = tuple(
        replace(t, centres=(0.0,) * len(t.centres), spreads=(1.0,) * len(t.centres))
        if t.values
        else t
        for t in equations.targets
    )
    regressions = []
    for own in equations.without_outcome().regressions:
        at, mean = own.predictors - problem.first_slope, own.coefficients.mean(axis=0)
        slopes = mean[1:-1] / spread[at]
        coefficients = np.r_[mean[0] - slopes @ centre[at], slopes, 0.0][None]
        noise = own.noise.mean(keepdims=True)
        regressions.append(Regression(at, coefficients, noise, np.zeros(len(at) + 1)))
    model = np.zeros((2, len(problem.design.terms) + 2))
    for k, odds in _coarse_rungs(problem, equations):
        regressions[k] = Regression(
            np.zeros(0, np.int64), np.array([[odds, 0.0]]), np.ones(1), np.zeros(1)
        )
    return replace(
        equations,
        targets=targets,
        regressions=tuple(regressions),
        outcome_model=model,
        unlabelled_share=0.0,
    )


def _coarse_rungs(problem: Problem, equations: Equations) -> Iterator[tuple[int, float]]:
    """Under a limit on cells: whole log odds for the rungs whose own would tell a small count."""
    assert problem.gaps is not None
    least = problem.least_cell
    for target, own in zip(equations.targets, equations.features, strict=True):
        counts = list(problem.gaps.columns[target.name].values.values()) if least > 1 else []
        for k, count in enumerate(counts[:-1], own.start):
            rest = sum(counts[k - own.start + 1 :])
            if rest < least or not equations.regressions[k].is_fitted:
                yield k, float(round(math.log(max(count, least) / max(rest, least))))
