"""The keys of a result that put its coefficients into words that a reader can use."""

from contextlib import suppress

from dissd.data.design.covariates import NoValueError, covariates_of
from dissd.protocol.messages import Procedure
from dissd.strategy.effects.averages import average_effects, extrapolated_terms
from dissd.strategy.effects.covariance import covariance_record
from dissd.strategy.effects.curves import curve
from dissd.strategy.effects.estimates import Estimates
from dissd.strategy.effects.exposure import exposure_record, with_confounders
from dissd.strategy.effects.profiles import Profiles
from dissd.strategy.fitted import Fit
from dissd.strategy.inference.together import Together
from dissd.strategy.problem import Problem
from dissd.support.types import Json


def effects_record(problem: Problem, fit: Fit, table: list[Json]) -> Procedure[Json]:
    """`table` is the record's terms. Only `--exposure` asks the sites for more."""
    if fit.inference is None or problem.moments is None:
        return {}
    design, record = problem.design, covariance_record(problem, fit, table)
    has_interactions = any(len(block.parts) > 1 for block, _ in design.spans)
    has_curves = any(len(b.parts) == 1 and b.parts[0].is_basis for b, _ in design.spans)
    if not (has_interactions or has_curves or problem.exposure):
        return record
    slopes = table[problem.first_slope : problem.term_count]
    estimates = Estimates(problem, fit, Together.of(problem, fit), slopes)
    profiles = Profiles.of(problem, slopes)
    of_exposure, exposure = estimates, problem.exposure
    if exposure is not None:
        if problem.select == "sparse":
            of_exposure = yield from with_confounders(estimates, exposure.covariate)
        record |= yield from exposure_record(of_exposure, profiles, exposure)

    curves: list[Json] = []
    averages: list[Json] = []
    for covariate in covariates_of(design) if has_interactions or has_curves else ():
        if covariate.is_tied or not profiles.usable[covariate.main_terms].any():
            continue
        is_exposure = exposure is not None and covariate == exposure.covariate
        # Without a main effect, a partner has no known mean.
        with suppress(NoValueError):
            if covariate.has_basis:
                drawn = curve(of_exposure if is_exposure else estimates, profiles, covariate)
                curves += [drawn] if drawn else []
            elif not is_exposure:
                averages += average_effects(estimates, profiles, covariate)
    if has_curves:
        record["curves"] = curves
    if has_interactions:
        extrapolated = extrapolated_terms(estimates, profiles)
        record["interactions"] = {"averages": averages, "extrapolated": extrapolated}
    return record
