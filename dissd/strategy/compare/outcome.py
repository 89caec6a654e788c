"""The effects on the outcome, once the diagnostics allow them."""

from dataclasses import replace

from dissd.numerics.suppression import is_small
from dissd.numerics.wald import wald_row
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import Curves
from dissd.strategy.compare.controls import Controls
from dissd.strategy.compare.effects import Estimation
from dissd.strategy.compare.scale import Scale
from dissd.strategy.problem import Problem
from dissd.strategy.survival.curves import count_by, curves_of
from dissd.support.errors import RefusalError
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats, Json

ESTIMATORS = ("crude", "weighted", "doubly_robust")
_FEW_EVENTS = 10
_CURVE_KEYS = ("levels", "at_risk", "events", "survival", "se", "ci_low", "ci_high")


def estimate_outcome(
    problem: Problem, estimation: Estimation, rows: Floats, scale: Scale, controls: Controls
) -> Procedure[tuple[Json, list[Json], list[Notice]]]:
    """Keys of the record, more keys for each arm, and notices."""
    is_counted = problem.family.has_link or problem.has_binary_outcome
    least = problem.least_cell if is_counted and problem.least_cell > 1 else 0
    centre, spread = problem.scaling[:, -1]
    estimation = replace(estimation, units=(centre, spread))
    estimates = (yield from estimation.run(least, "the outcome")).get(0)
    if estimates is None or (
        problem.has_binary_outcome and is_small(rows - estimates.events, least - 0.5).any()
    ):
        raise RefusalError(
            f"in one arm, fewer than the {least} rows that the sites' policies require have, or "
            f"lack, the outcome '{problem.design.outcome}' (policy.least_cell)"
        )
    said = []
    count = len(estimates.values) // (1 if estimates.is_timed else 2)
    measures = ["difference", "log_ratio"][: 1 + is_counted]
    effects, confidence = [], problem.options.confidence
    for k, estimator in enumerate(ESTIMATORS[:count]):
        for measure in [scale.measure] if estimates.is_timed else measures:
            if found := estimates.measure(measure, k):
                row = {"outcome": problem.design.outcome, "estimator": estimator}
                row |= {"measure": measure} | wald_row(*found, confidence)
                if k and measure == scale.measure:
                    row |= controls.calibrated(row, scale, confidence)
                effects.append(row)
    adjusted = [e for e in effects if e["measure"] == scale.measure and e["estimator"] != "crude"]
    record: Json = {"effects": effects}
    if adjusted:
        record["e_value"] = {"estimator": adjusted[-1]["estimator"]} | scale.e_values(adjusted[-1])
    if is_counted and (estimates.events.min() < _FEW_EVENTS or not adjusted):
        text = (
            "An arm has few events, so the intervals may be too narrow, and a ratio may not exist."
        )
        said.append(Notice(Code.FEW_EVENTS, text))

    arms: list[Json] = [{"events": round(own)} if is_counted else {} for own in estimates.events]
    if estimates.means is None:
        if curves := (yield from _curves(problem, estimation.fields)):
            record["curves"] = curves
        else:
            text = "There are no survival curves, as too few patients are followed to show them."
            said.append(Notice(Code.SURVIVAL, text))
    else:
        for arm, means in zip(arms, estimates.means.T.tolist(), strict=True):
            arm["means"] = dict(zip(ESTIMATORS, means, strict=False))
    return record, arms, said


def _curves(problem: Problem, fields: Json) -> Procedure[Json | None]:
    by = [problem.design.columns[0]]
    if (counted := (yield from count_by(problem, by))) is None:
        return None
    query = Curves(**fields, grid=counted.query.grid, by=by)
    totals = yield from query.ask("weighted survival curves", optional=True)
    found = curves_of(problem, replace(counted, totals=totals)) if totals else {}
    if not (table := found.get("kaplan_meier")):
        return None
    curves = [{key: curve[key] for key in _CURVE_KEYS} for curve in table["curves"]]
    return {"times": table["times"], "curves": curves}
