"""The `survival` key of a Cox model's result. A site's refusal costs only the part in question."""

from dissd.protocol.messages import Procedure
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.strategy.survival.curves import baseline_hazard, count_by, kaplan_meier
from dissd.strategy.survival.proportional import proportional_hazards
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Json

_WHY = (
    "there are too many groups, they are not at risk together over the grid's times, or the sites' "
    "policies rule out such small counts"
)


def survival_record(problem: Problem, fit: Fit) -> Procedure[tuple[Json, list[Notice]]]:
    times = problem.follow_up
    assert times is not None
    found: Json = {"time_at_risk": problem.rows * (times.mean - times.mean_start)}
    found["centre"] = float(-problem.origin @ fit.beta)
    said = []
    if (tests := (yield from proportional_hazards(problem, fit))) is None:
        said.append("Proportional hazards were not tested, as a site's policy refused the sums.")
    else:
        found["proportional_hazards"] = tests

    strata = [factor.columns[0] for factor in problem.design.plan.formula.strata]
    counted = yield from count_by(problem, strata)
    if counted and (baseline := (yield from baseline_hazard(problem, fit, counted))):
        found["baseline"] = baseline
    else:
        said.append(f"The result gives hazard ratios but cannot predict survival: {_WHY}.")
    if (by := _exposure_column(problem)) or (strata and "baseline" not in found):
        counted = yield from count_by(problem, by)
    if counted and (curves := kaplan_meier(problem, counted)):
        found["kaplan_meier"] = curves
    else:
        said.append(f"There are no survival curves: {_WHY}.")
    return {"survival": found}, coded(Code.SURVIVAL, said)


def _exposure_column(problem: Problem) -> list[str]:
    """The exposure's column, if it has levels or is 0 or 1."""
    if problem.exposure is None or (covariate := problem.exposure.covariate).factor.column is None:
        return []
    is_grouping = covariate.levels or problem.is_zero_one(covariate.main_span.start)
    return covariate.factor.columns if is_grouping else []
