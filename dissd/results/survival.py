"""Predicted survival from a stored Cox model."""

import itertools
import math
from numbers import Real

import numpy as np

from dissd.data.design.cases import Cases
from dissd.data.design.design import Design
from dissd.data.tables.table import Table
from dissd.numerics.incidence import incidence_steps, up_to
from dissd.protocol.queries.survival import JUST_AFTER_ZERO
from dissd.results.model import Model
from dissd.support.errors import InputError
from dissd.support.types import Floats, Ints, Json
from dissd.support.wording import counted

_LARGE_FALL = 0.1


def censored_causes(design: Design) -> str:
    """The warning beside each curve or risk of a model such as Surv(time, status == 1)."""
    name = design.plan.formula.outcome.columns[0]
    return (
        f"The rows in which {design.outcome} is false differ in '{name}', and all count as "
        "censored. If some had a competing event, the hazard ratios are cause-specific, and "
        "Kaplan-Meier curves, predicted risks and their validation overstate the risk. For those, "
        f"give '{name}' itself as the status, with --competing cause-specific or fine-gray."
    )


def survival_at(
    time: float, record: Json, table: Table, linear: Floats, notes: list[str]
) -> Floats:
    """Each row's chance not to have had the event by this time, under all sites' baseline."""
    baseline, model = baseline_for(time, record), Model(record)
    if record["survival"].get("censors_other_causes"):
        notes.append(censored_causes(model.design))
    times, time = baseline["times"], max(time, JUST_AFTER_ZERO)
    if times[0]:
        notes.append(f"The chances are for patients who had no event by time {times[0]:g}.")
    hazards = np.array([stratum["cumulative_hazard"] for stratum in baseline["strata"]], float)
    after = max(int(np.searchsorted(times, time)), 1)
    share = (time - times[after - 1]) / (times[after] - times[after - 1])
    at_time = np.append((1 - share) * hazards[:, after - 1] + share * hazards[:, after], math.nan)
    fall = np.nan_to_num(-np.diff(np.exp(-hazards))[:, after - 1]).max()
    if 0 < share < 1 and fall > _LARGE_FALL:
        notes.append(
            f"The chances are interpolated between times {round(times[after - 1], 12):g} and "
            f"{times[after]:g}, over which survival falls by {100 * fall:.0f} points. To be sure "
            f"of them, fit again with --time-grid {time:g}."
        )
    own = at_time[strata := _strata(model, baseline["by"], table)]
    if lacking := int((np.isnan(own) & ~np.isnan(linear)).sum()):
        notes.append(
            f"No prediction for {counted(lacking, 'row')} whose stratum is missing, or was not "
            "followed for so long."
        )
    risk = _relative(linear, baseline["centre"])
    if "rivals" not in baseline:
        return np.asarray(np.exp(-own * risk))
    rival_risk, rivals = np.full(len(table), np.nan), baseline["rivals"]
    total, rows = model.design.weighted_sum(table, np.array(rivals["slopes"], np.float64))
    rival_risk[rows] = _relative(total, rivals["centre"])
    if lacking := int((~rows & ~np.isnan(linear)).sum()):
        notes.append(
            f"No prediction for {counted(lacking, 'more row')} with a gap in a needed column."
        )
    chances = 1 + 0 * (own + risk + rival_risk)
    for k, stratum in enumerate(baseline["strata"]):
        at, rival_hazard = strata == k, np.array(stratum["rival_hazard"], np.float64)
        _, *both = up_to(time, np.array(times), hazards[k], rival_hazard)
        chances[at] -= sum(incidence_steps(both[0], both[1], risk[at], rival_risk[at]))
    return np.asarray(chances)


def _relative(linear: Floats, centre: float) -> Floats:
    return np.exp(np.minimum(linear - centre, 600.0))


def baseline_for(time: float | None, record: Json) -> Json:
    """The stored baseline, if it reaches this time."""
    if (baseline := record.get("survival", {}).get("baseline")) is None:
        cause = "its warnings say why" if "survival" in record else "that needs --loss cox"
        raise InputError(f"the result cannot predict survival --at a time; {cause}")
    times = baseline["times"]
    is_number = isinstance(time, Real) and not isinstance(time, bool)
    if time is not None and not (is_number and times[0] <= time <= times[-1]):
        raise InputError(
            f"--at must be a time from {times[0]:g} to {times[-1]:g}, the span of the result's "
            "baseline; for a later one, fit again with --time-grid"
        )
    return dict(baseline, centre=record["survival"]["centre"])


def _strata(model: Model, columns: list[str], table: Table) -> Ints:
    """Each row's position among the strata, or -1."""
    if not columns:
        return np.zeros(len(table), np.int64)
    plan = model.design.plan
    cases, found = Cases(plan, columns, table, ("unknown", "unused")), np.zeros(len(table), int)
    for name in columns:
        found *= len(plan.entries[name].levels)
        found[cases.complete] += cases.level_positions(name, cases.complete)
    return np.where(cases.complete, found, -1)


def is_consistent(survival: Json, model: Model, settings: Json) -> bool:
    """Whether the lists of a stored `survival` key agree with each other and with the model."""
    plan = model.design.plan
    is_sound = bool(plan.formula.times) and settings.get("ties") == plan.ties
    is_sound &= settings.get("competing") == plan.competing
    for part, key in (
        ("kaplan_meier", "curves"),
        ("cumulative_incidence", "curves"),
        ("baseline", "strata"),
    ):
        if (table := survival.get(part)) is None:
            continue
        times, groups = table["times"], table[key]
        is_sound &= len(times) > 1 and times[0] >= 0 and bool((np.diff(times) > 0).all())
        is_sound &= bool(groups) and all(
            len(values) == len(table["by"] if name == "levels" else times)
            for group in groups
            for name, values in group.items()
            if isinstance(values, list)
        )
    if baseline := survival.get("baseline"):
        columns = [factor.columns[0] for factor in plan.formula.strata]
        levels = itertools.product(*(plan.entries[name].levels for name in columns))
        is_sound &= baseline["by"] == columns
        is_sound &= all(
            ("rival_hazard" in own) == ("rivals" in baseline) for own in baseline["strata"]
        )
        is_sound &= "rivals" not in baseline or len(baseline["rivals"]["slopes"]) == len(
            model.slopes
        )
        is_sound &= [stratum["levels"] for stratum in baseline["strata"]] == list(map(list, levels))
    return is_sound
