"""A record's baseline hazard, as sites are sent it to compare with their events."""

from collections.abc import Sequence

import numpy as np

from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Json

_LARGEST_SHIFT = 30.0


def as_sent(baseline: Json) -> Json:
    """From the record's `baseline` and its `centre`, with -1 beyond a stratum's follow-up."""

    def hazards(key: str) -> list[list[float]]:
        return [
            [-1.0 if value is None else value for value in own[key]] for own in baseline["strata"]
        ]

    found = {
        "times": baseline["times"],
        "hazards": hazards("cumulative_hazard"),
        "centre": baseline["centre"],
    }
    if rivals := baseline.get("rivals"):
        found["rivals"] = rivals | {"hazards": hazards("rival_hazard")}
    return found


def baseline_fields(problem: Problem, sent: Json, slopes: Sequence[float]) -> Json:
    """Those of `AgainstBaseline`. The hazards are those of a row at these sites' centres."""

    def centred(model: Json, own: Sequence[float]) -> Floats:
        hazards, shift = np.array(model["hazards"], np.float64), problem.scaling[0, :-1] @ own
        hazards[hazards > 0] *= np.exp(min(shift - model["centre"], _LARGEST_SHIFT))
        return hazards

    fields = {"baseline": np.vstack([sent["times"], centred(sent, slopes)])}
    if rivals := sent.get("rivals"):
        fields["rival_baseline"] = centred(rivals, rivals["slopes"])
        fields["rival_beta"] = np.array(rivals["slopes"], np.float64) / problem.units
    return fields
