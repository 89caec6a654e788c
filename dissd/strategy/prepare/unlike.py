"""Asking hospitals whether a column means something else there. A launcher looks for itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dissd.data.survey.unlike import is_zero_one, notices_of
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.unlike import Comparing, Unlike
from dissd.strategy.problem import Problem
from dissd.strategy.study import Study
from dissd.support.wording import listed


def unlike_in_model(problem: Problem) -> Procedure[list[str]]:
    """Of the main effects that are one number, the outcome and the time."""
    design, moments = problem.design, {}
    for block, span in design.spans:
        is_number = len(block.parts) == len(block.names) == 1
        if (
            problem.moments is not None
            and is_number
            and problem.usable[span.start + problem.first_slope]
        ):
            moments[block.names[0]] = [problem.rows, *problem.moments[:, span.start]]
    if not problem.family.has_link and problem.options.standardise and problem.intercept != "none":
        moments[design.outcome] = [problem.rows, *problem.scaling[:, -1]]
    if times := problem.follow_up:
        moments[design.plan.formula.times[-1].name] = [problem.rows, times.mean, times.sd]
    return (yield from ask_unlike(problem.study, Unlike, moments, design=design.text))


def ask_unlike(
    study: Study, kind: type[Comparing], moments: Mapping[str, Sequence[float]], **subject: Any
) -> Procedure[list[str]]:
    """`moments` are each column's number of values, mean and standard deviation."""
    if not study.governed or len(study.sites) < 2:
        return []
    names = [
        name for name, own in moments.items() if own[2] and not is_zero_one(*np.array(own[1:]))
    ]
    if not names:
        return []
    query = kind(
        names=names, moments=np.array([moments[name] for name in names]).T.copy(), **subject
    )
    found = yield from query.ask("comparing the sites' columns", optional=True)
    silent = [site for site in study.sites if site not in found]
    refusal = f"{listed('site', silent)} refused to compare the columns' units and codes"
    return [*notices_of(found), *[refusal] * bool(silent)]
