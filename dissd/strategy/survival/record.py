"""The `survival` key of a Cox model's result. A site's refusal costs only the part in question."""

from dissd.data.design.plan import CAUSE_SPECIFIC
from dissd.protocol.messages import Procedure
from dissd.results.survival import censored_causes
from dissd.strategy.fitted import Fit
from dissd.strategy.inference.by_site import exposure_column
from dissd.strategy.problem import Problem
from dissd.strategy.survival.curves import Counted, baseline_hazard, count_by, curves_of
from dissd.strategy.survival.proportional import proportional_hazards
from dissd.strategy.survival.rivals import with_rivals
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
    baseline = counted and (yield from baseline_hazard(problem, fit, counted))
    why, is_mixed = _WHY, _is_mixed(counted)
    if counted and baseline and problem.options.competing == CAUSE_SPECIFIC:
        why = "the model of the competing events has no answer, or a site's policy refused it"
        baseline = yield from with_rivals(problem, counted, baseline)
    if baseline:
        found["baseline"] = baseline
    else:
        said.append(f"The result gives hazard ratios but cannot predict survival: {why}.")
    if (by := exposure_column(problem)) or (strata and not baseline):
        counted = yield from count_by(problem, by)
    if counted and (curves := curves_of(problem, counted)):
        found |= curves
    else:
        said.append(f"There are no survival curves: {_WHY}.")
    if is_mixed or _is_mixed(counted):
        found["censors_other_causes"] = True
        said.append(censored_causes(problem.design))
    return {"survival": found}, coded(Code.SURVIVAL, said)


def _is_mixed(counted: Counted | None) -> bool:
    return bool(counted and counted.totals.mixed is not None and counted.totals.mixed[0] > 0.5)
