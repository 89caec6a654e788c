"""The risk of an event that others compete with, from each one's hazard."""

from collections.abc import Iterator

import numpy as np

from dissd.support.types import Floats


def incidence_steps(
    hazard: Floats, rival_hazard: Floats, risk: Floats, rival_risk: Floats
) -> Iterator[Floats]:
    """For each interval, each row's chance to have the event in it.

    The hazards are cumulative, at the intervals' edges, and each is constant within an interval.
    """
    free = np.ones(len(risk))
    for own, rival in zip(np.diff(hazard), np.diff(rival_hazard), strict=True):
        total = np.maximum(own * risk + rival * rival_risk, 1e-300)
        leaving = -free * np.expm1(-total)
        yield leaving * (own * risk / total)
        free = free - leaving


def up_to(time: float, edges: Floats, *hazards: Floats) -> list[Floats]:
    """The edges and the cumulative hazards, cut off at this time."""
    cut = np.append(edges[edges < time], time)
    return [cut, *(np.interp(cut, edges, own) for own in hazards)]
