"""Running a baseline on a draw, and scoring it."""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from dissd.families import Huber, Linear, Logistic, Loss
from dissd.families.huber import EFFICIENT_DELTA
from dissd.reproduce.baselines.cease import cease, tuned_cease, usual_damping
from dissd.reproduce.baselines.common import Task, Trace
from dissd.reproduce.baselines.csl import csl
from dissd.reproduce.baselines.debias_dc import tuned_debias_dc
from dissd.reproduce.baselines.lasso import local_lasso, pooled_lasso
from dissd.reproduce.draws import Draw, Sample
from dissd.reproduce.runs import Outcome, Run

LOSSES: dict[str, Loss] = {
    "linear": Linear(),
    "logistic": Logistic(),
    "huber": Huber(EFFICIENT_DELTA),
    # The absolute value, with its corner rounded so that coordinate descent converges.
    "median": Huber(0.1),
}

_ONE_SHOT: dict[str, Callable[[Task], Trace]] = {
    "local_lasso": local_lasso,
    "pooled_lasso": pooled_lasso,
    "debias_dc": tuned_debias_dc,
}
_STEPWISE: dict[str, Callable[[Task, int], Trace]] = {
    "csl": csl,
    "cease": tuned_cease,
    "csl_fixed": lambda task, steps: csl(task, steps, pooled_lasso(task).penalty),
    "cease_fixed": lambda task, steps: cease(
        task, steps, pooled_lasso(task).penalty, usual_damping(task)
    ),
}


def run_rival(run: Run, draw: Draw, validation: Sample) -> Outcome:
    """A method that stops early keeps its last estimate."""
    task = Task(_compiled(run.setting.loss), draw.sites, validation)
    if run.method in _ONE_SHOT:
        trace, entries = _ONE_SHOT[run.method](task), 1
    else:
        trace, entries = _STEPWISE[run.method](task, run.setting.steps), run.setting.steps + 1
    taken = [min(step, len(trace.path) - 1) for step in range(entries)]
    seconds = list(itertools.accumulate(trace.seconds))
    return Outcome(
        "diverged" if trace.diverged else "completed",
        [draw.error(trace.path[step]) for step in taken],
        [draw.f1(trace.path[step]) for step in taken],
        [seconds[step] for step in taken],
        parts=trace.parts,
    )


@functools.cache
def _compiled(name: str) -> Loss:
    """The loss, once skglm has compiled its solver, so that no run is timed with that."""
    x = np.random.default_rng(0).standard_normal((40, 12))
    rows = (x, np.where(x[:, 0] > x[:, 1], 1.0, 0.0))
    local_lasso(Task(LOSSES[name], [rows], rows))
    return LOSSES[name]
