"""Effects beside interactions, where a main effect is only the effect at its partners' zero."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from dissd.data.design.covariates import Covariate, covariates_in
from dissd.data.design.hierarchy import hierarchy_of
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.profiles import Profiles
from dissd.support.types import Json

_FAR = 3.0
"""Few rows have a value so many standard deviations from the mean."""


def average_effects(estimates: Estimates, profiles: Profiles, covariate: Covariate) -> list[Json]:
    """At the means of what it interacts with, if it does and is in the model."""
    terms, problem = covariate.terms, estimates.problem
    selected = estimates.selected(terms)
    if len(terms) == len(covariate.main_terms) or not selected.any():
        return []
    if problem.hierarchy:
        evaluate = estimates.of_sum
    elif problem.select == "all":
        evaluate, selected = estimates.of_sum, np.ones(len(terms))
    else:
        evaluate = estimates.of_sparse_model
    return [
        {"name": pair.name}
        | evaluate(terms, selected * profiles.difference(covariate, pair.low, pair.high))
        for pair in profiles.comparisons(covariate)
    ]


def extrapolated_terms(estimates: Estimates, profiles: Profiles) -> list[str]:
    """Those whose estimates hold only at a partner's zero, which is far from its values."""
    design = profiles.design
    return [design.terms[term] for term in sorted({*_extrapolated(estimates, profiles)})]


def _extrapolated(estimates: Estimates, profiles: Profiles) -> Iterator[int]:
    design, hierarchy = profiles.design, hierarchy_of(profiles.design, 0)
    blocks = {span.start: block for block, span in design.spans}

    @cache
    def is_far(covariate: Covariate) -> bool:
        mean, sd = profiles.mean_and_sd(covariate)
        return not covariate.levels and (covariate.has_basis or abs(mean) > _FAR * sd)

    for start, block in blocks.items():
        # Only grouped selection frees a main effect from the interactions that it leaves out.
        if estimates.problem.hierarchy and not estimates.selected(np.array([start])).any():
            continue
        far = [p.factor for p in block.parts if p.levels is None]
        far = [factor for factor in far if any(map(is_far, covariates_in(design, factor)))]
        for margin in hierarchy.margins[hierarchy.group_of[start]] if far else ():
            terms = hierarchy.members[margin].tolist()
            own = {name for part in blocks[terms[0]].parts for name in part.factor.columns}
            if any(own.isdisjoint(factor.columns) for factor in far):
                yield from terms
