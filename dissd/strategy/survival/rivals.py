"""The model of the competing events, without which a cause-specific one cannot predict a risk."""

import dataclasses
from dataclasses import dataclass, replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.strategy.fitted import Fit
from dissd.strategy.methods.registry import METHODS
from dissd.strategy.problem import Problem
from dissd.strategy.survival import grid
from dissd.strategy.survival.curves import Counted, baseline_hazard
from dissd.strategy.survival.no_terms import without_terms
from dissd.support.errors import InputError, NoAnswerError
from dissd.support.types import Json


@dataclass(frozen=True, kw_only=True)
class _OfRivals(Problem):
    """The same rows and terms, with all competing events together as the event."""

    @property
    def frame(self) -> Json:
        return super().frame | {"rivals": True}


def with_rivals(problem: Problem, counted: Counted, baseline: Json) -> Procedure[Json | None]:
    """The baseline with theirs beside it, and their slopes. None if they cannot be fitted."""
    if not (events := int(grid.of_causes(counted.counts)[1:].sum())):
        return baseline
    fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    rivals = replace(_OfRivals(**fields), events=events)
    try:
        if rivals.names:
            method = METHODS[problem.options.method]
            fit = yield from _unless_refused(method.fit(rivals, np.zeros(0, np.int64)))
        else:
            fit = without_terms(rivals)
    except (InputError, NoAnswerError):
        return None
    if not fit or fit.failure or not (own := (yield from baseline_hazard(rivals, fit, counted))):
        return None
    strata = [
        stratum | {"rival_hazard": theirs["cumulative_hazard"]}
        for stratum, theirs in zip(baseline["strata"], own["strata"], strict=True)
    ]
    model = {
        "slopes": rivals.coefficients(fit.beta).tolist(),
        "centre": float(-rivals.origin @ fit.beta),
    }
    return baseline | {"strata": strata, "rivals": model}


def _unless_refused(procedure: Procedure[Fit]) -> Procedure[Fit | None]:
    """A refusal costs this fit, and not the study's own."""
    try:
        request = next(procedure)
        while True:
            label = f"the competing events: {request.label}"
            answer = yield replace(request, optional=True, snapshot=None, label=label)
            if answer.refused and not request.optional:
                return None
            request = procedure.send(answer)
    except StopIteration as finished:
        fit: Fit = finished.value
        return fit
