"""Negative controls: outcomes without an effect, whose estimates show the bias that is left."""

from dataclasses import dataclass

import numpy as np

from dissd.data.design.design import Design
from dissd.numerics.empirical_null import EmpiricalNull
from dissd.numerics.wald import wald_row
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import ArmTotals
from dissd.strategy.compare.effects import Estimation
from dissd.strategy.compare.models import Fitted
from dissd.strategy.compare.scale import Scale
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Json
from dissd.support.wording import listed

LEAST_FOR_CALIBRATION = 5


@dataclass(frozen=True)
class Controls:
    effects: list[Json]
    null: EmpiricalNull | None
    """In log ratios or, for a linear model, in each outcome's standard deviations."""
    notices: list[Notice]

    def calibrated(self, effect: Json, scale: Scale, confidence: float) -> Json:
        if self.null is None or len(self.effects) < LEAST_FOR_CALIBRATION:
            return {}
        estimate, se = self.null.calibrated(effect["estimate"], effect["se"], scale.unit)
        row = wald_row(estimate, se, len(self.effects) - 1, confidence)
        return {f"calibrated_{key}": value for key, value in row.items()}


def estimate_controls(
    problem: Problem, designs: tuple[Design, ...], arms: ArmTotals, fields: Json, model: Fitted
) -> Procedure[Controls]:
    estimation = Estimation(fields, model, None, [design.text for design in designs])
    found = yield from estimation.run(max(problem.least_cell, 1), "the negative controls")
    effects: list[Json] = []
    for k, estimates in found.items():
        is_timed = estimates.is_timed
        scale = Scale.of(problem, arms.outcomes[k + 1], is_timed=is_timed)
        if scale.sd and (measured := estimates.measure(scale.measure, int(is_timed))):
            row = {"outcome": designs[k].outcome, "estimator": "weighted", "measure": scale.measure}
            row |= wald_row(*measured, problem.options.confidence)
            effects.append(row | {"unit": scale.unit})
    said, estimated = [], {effect["outcome"] for effect in effects}
    if lost := [design.outcome for design in designs if design.outcome not in estimated]:
        said.append(f"An arm has too few events for {listed('negative control', lost)}.")
    if len(effects) < LEAST_FOR_CALIBRATION:
        said.append(f"No interval is calibrated, which takes {LEAST_FOR_CALIBRATION} controls.")
    scaled = np.array([[row[key] / row["unit"] for row in effects] for key in ("estimate", "se")])
    null = EmpiricalNull.of(*scaled) if effects else None
    return Controls(effects, null, [Notice(Code.FEW_EVENTS, text) for text in said])
