"""The effects of `--exposure`: on the model's scale, in subgroups, and standardised."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from dissd.data.design.covariates import Covariate
from dissd.data.design.exposure import Exposure
from dissd.data.tables.names import label_of
from dissd.protocol.messages import Procedure
from dissd.strategy.effects.curves import argument_of
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.profiles import Comparison, Profiles, rounded
from dissd.strategy.effects.standardised import standardise
from dissd.strategy.inference.intervals import infer
from dissd.strategy.inference.together import Together
from dissd.support.types import Json


def exposure_record(
    estimates: Estimates, profiles: Profiles, exposure: Exposure
) -> Procedure[Json]:
    problem, covariate = estimates.problem, exposure.covariate
    names = [problem.design.terms[term] for term in exposure.terms]
    pairs = [p for p in profiles.comparisons(covariate) if p.name in names or not covariate.levels]
    marginal: Json = {}
    found: Json = {"name": covariate.factor.name, "terms": names}
    found["per_unit"] = not (covariate.levels or profiles.two_values(covariate))
    if problem.family.is_standardised:
        standardised = yield from standardise(estimates, profiles, covariate, pairs)
        marginal, profiles = {"marginal": standardised.effects}, standardised.profiles
        found["means"] = standardised.means
    found["effects"] = [_effect(estimates, profiles, covariate, pair, {}) for pair in pairs]
    if len(covariate.terms) > 1 and len(exposure.terms) == len(covariate.main_terms):
        found["test"] = estimates.test(covariate.terms)
    found["subgroups"] = [
        _subgroups(estimates, profiles, covariate, pair, partner)
        for pair in pairs
        for partner in covariate.partners
    ]
    return {"exposure": found} | marginal


def with_confounders(estimates: Estimates, covariate: Covariate) -> Procedure[Estimates]:
    """A refit of the selected terms, with all that the exposure's own estimate is adjusted for.

    Other terms' estimates allow for candidates that are left out, so they make no prediction.
    """
    problem, fit, directions = estimates.problem, estimates.fit, estimates.fit.directions
    assert directions is not None
    own = np.intersect1d(covariate.terms + problem.first_slope, fit.support)
    confounders = directions.block[directions.correction[:, own].any(axis=1)]
    terms = np.union1d(fit.support, confounders)
    is_own = np.isin(np.arange(problem.term_count), own)
    alone = directions.block[:, None] == np.arange(problem.term_count)
    problem = replace(problem, select="all")
    refit = yield from infer(
        problem,
        replace(fit, support=terms),
        replace(
            directions,
            omega=csr_array(diags_array(1.0 * is_own) @ directions.omega),
            correction=np.where(is_own, directions.correction, 1.0 * alone),
        ),
        terms[:0],
    )
    return replace(estimates, together=Together.of(problem, refit))


def _effect(
    estimates: Estimates,
    profiles: Profiles,
    covariate: Covariate,
    pair: Comparison,
    held: dict[Covariate, float],
) -> Json:
    weights = profiles.difference(covariate, pair.low, pair.high, held)
    return {"name": pair.name, **estimates.of_sum(covariate.terms, weights)}


def _subgroups(
    estimates: Estimates,
    profiles: Profiles,
    covariate: Covariate,
    pair: Comparison,
    partner: Covariate,
) -> Json:
    levels = dict(_levels(profiles, partner))
    effects = [
        {"level": level, **_effect(estimates, profiles, covariate, pair, {partner: value})}
        for level, value in levels.items()
    ]
    tested = np.isin(covariate.terms, partner.terms)
    if covariate.levels:  # Other levels' interactions have tests of their own.
        places = [{}, *({partner: value} for value in levels.values())]
        tested &= np.any(
            [profiles.difference(covariate, pair.low, pair.high, at) for at in places], 0
        )
    test = estimates.test(covariate.terms[tested])
    return {"name": pair.name, "by": argument_of(partner), "test": test, "effects": effects}


def _levels(profiles: Profiles, partner: Covariate) -> Iterator[tuple[str, float]]:
    """A factor's levels, or a number's mean and one standard deviation either side."""
    if partner.levels:
        yield from partner.levels.items()
        return
    mean, sd = profiles.mean_and_sd(partner)
    low, high = profiles.bounds(partner) or (-np.inf, np.inf)
    spread = (min(max(rounded(mean + k * sd, sd), low), high) for k in (-1, 0, 1))
    yield from ((label_of(v), v) for v in dict.fromkeys(profiles.two_values(partner) or spread))
