"""The `survival` key of a Cox model's result. A site's refusal costs only the part in question."""

from dissd.protocol.messages import Procedure
from dissd.strategy.fit import Fit
from dissd.strategy.problem import Problem
from dissd.strategy.survival.curves import baseline_hazard, count_by, kaplan_meier
from dissd.strategy.survival.proportional import proportional_hazards
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Json

_SMALL_COUNTS = (
    "there are too many groups, nobody is followed to the grid's first time, or the counts are "
    "smaller than the sites' policies allow (policy.least_cell)"
)


def survival_record(problem: Problem, fit: Fit) -> Procedure[tuple[Json, list[Notice]]]:
    assert problem.follow_up is not None
    found: Json = {"time_at_risk": problem.follow_up.at_risk}
    said = []
    if (tests := (yield from proportional_hazards(problem, fit))) is None:
        said.append("Proportional hazards were not tested, as a site's policy refused the sums.")
    else:
        found["proportional_hazards"] = tests

    strata = [factor.columns[0] for factor in problem.design.plan.formula.strata]
    shown = in_strata = yield from count_by(problem, strata)
    if in_strata and (baseline := (yield from baseline_hazard(problem, fit, in_strata))):
        found["baseline"] = baseline
    else:
        why = "a site's policy refused the sums" if in_strata else _SMALL_COUNTS
        said.append(f"The result gives hazard ratios but cannot predict survival: {why}.")
    if (by := _exposure_column(problem)) or (strata and not in_strata):
        shown = yield from count_by(problem, by)
    if shown:
        found["kaplan_meier"] = kaplan_meier(problem, shown)
    else:
        said.append(f"There are no survival curves: {_SMALL_COUNTS}.")
    return {"survival": found}, coded(Code.SURVIVAL, said)


def _exposure_column(problem: Problem) -> list[str]:
    """The exposure's column, if it has levels or is 0 or 1."""
    if problem.exposure is None or (covariate := problem.exposure.covariate).factor.column is None:
        return []
    is_grouping = covariate.levels or problem.is_zero_one(covariate.main_span.start)
    return covariate.factor.columns if is_grouping else []
