"""The keys of a result that put its coefficients into words that a reader can use."""

from contextlib import suppress

import numpy as np

from dissd.data.design.covariates import NoValueError, covariates_of
from dissd.protocol.messages import Procedure
from dissd.strategy.effects.averages import average_effects, extrapolated_terms
from dissd.strategy.effects.covariance import covariance_record
from dissd.strategy.effects.curves import curve
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.exposure import as_one_model, exposure_record
from dissd.strategy.effects.profiles import Profiles
from dissd.strategy.fit import Fit
from dissd.strategy.problem import Problem
from dissd.support.types import Json


def effects_record(problem: Problem, fit: Fit, table: list[Json]) -> Procedure[Json]:
    """`table` is the record's terms. Only `--exposure` asks the sites for more."""
    if fit.inference is None or problem.moments is None:
        return {}
    design, record = problem.design, covariance_record(problem, fit, table)
    slopes = table[problem.first_slope : problem.term_count]
    estimates = Estimates(problem, fit, fit.inference.wald or fit.inference, slopes)
    usable = np.array([term["se"] is not None for term in slopes], bool)
    profiles = Profiles(design, problem.moments, problem.moments[0], usable)
    of_exposure, exposure = estimates, problem.exposure
    if exposure is not None:
        if problem.select == "sparse":
            of_exposure = yield from as_one_model(estimates, exposure.covariate)
        record |= yield from exposure_record(of_exposure, profiles, exposure)
    has_interactions = any(len(block.parts) > 1 for block, _ in design.spans)
    if not has_interactions and not any(block.parts[0].is_basis for block, _ in design.spans):
        return record

    curves: list[Json] = []
    averages: list[Json] = []
    for covariate in covariates_of(design):
        is_exposure = exposure is not None and covariate == exposure.covariate
        # Without a main effect, a partner has no known mean.
        with suppress(NoValueError):
            if covariate.has_basis:
                drawn = curve(of_exposure if is_exposure else estimates, profiles, covariate)
                curves += [drawn] if drawn else []
            elif not is_exposure:
                averages += average_effects(estimates, profiles, covariate)
    if any(covariate.has_basis for covariate in covariates_of(design)):
        record["curves"] = curves
    if has_interactions:
        extrapolated = extrapolated_terms(estimates, profiles)
        record["interactions"] = {"averages": averages, "extrapolated": extrapolated}
    return record
