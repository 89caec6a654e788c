"""The product's own methods, each run through `dissd.fit` and so through the Strategy."""

import functools
import time
import warnings
from typing import Any

import numpy as np

from dissd.api import fit
from dissd.reproduce.draws import Draw, Sample
from dissd.reproduce.plan import STARTS, is_timed
from dissd.reproduce.runs import Outcome, Run
from dissd.results.result import Result
from dissd.support.errors import FitWarning, NoAnswerError

_MASTER = "site000"


def run_paper(run: Run, draw: Draw) -> Outcome:
    """A run that stops early keeps its last estimate, so that no mean leaves a failure out."""
    steps, began = run.setting.steps, time.process_time()
    marks: list[tuple[str, float]] = []
    start = STARTS[run.method]
    result = _fit(
        run,
        _sites(run, draw),
        master=_MASTER,
        unlabelled=draw.unlabelled,
        method="paper",
        select="sparse",
        steps=steps,
        start=start,
        seed=run.seed if start == "random" else 0,
        progress=lambda _, purpose: marks.append((purpose, time.process_time() - began)),
    )
    marks.append(("end", time.process_time() - began))
    at = [index for index, (purpose, _) in enumerate(marks) if purpose.startswith("step ")]
    seconds = [marks[at[0]][1]] + [marks[index + 1][1] for index in at]
    path = result.path.to_numpy()
    taken = [min(step, len(path) - 1) for step in range(steps + 1)]
    return Outcome(
        result.status,
        [draw.error(path[step]) for step in taken],
        [draw.f1(path[step]) for step in taken],
        [seconds[step] for step in taken],
        result.rounds,
    )


def run_default(run: Run, draw: Draw) -> Outcome:
    pool = {"master": _MASTER, "unlabelled": draw.unlabelled}
    return _converged(run, draw, _sites(run, draw), select="sparse", **pool)


def run_oracle(run: Run, draw: Draw) -> Outcome:
    """The fit to the pooled rows of the true terms alone."""
    x = np.vstack([x[:, : run.setting.signals] for x, _ in draw.sites])
    return _converged(run, draw, [(x, np.concatenate([y for _, y in draw.sites]))], select="all")


def _sites(run: Run, draw: Draw) -> dict[str, Sample]:
    """The Strategy uses only totals and the master's rows. Merging the rest saves time alone."""
    master, *others = draw.sites
    if not is_timed(run.setting):
        others = [(np.vstack([x for x, _ in others]), np.concatenate([y for _, y in others]))]
    return {_MASTER: master} | {f"site{number:03}": site for number, site in enumerate(others, 1)}


def _converged(run: Run, draw: Draw, sites: Any, **options: Any) -> Outcome:
    """A run without an answer is scored as if it had said zero."""
    beta, began = np.zeros(run.setting.terms), time.process_time()
    try:
        result = _fit(run, sites, **options)
    except NoAnswerError:
        status, rounds = "no_answer", 0
    else:
        status, rounds = result.status, result.rounds
        if result.valid:
            beta[: len(result.coefficients)] = result.coefficients
    seconds = time.process_time() - began
    return Outcome(status, [draw.error(beta)], [draw.f1(beta)], [seconds], rounds)


def _fit(run: Run, sites: Any, **options: Any) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return fit(sites, loss=run.setting.loss, intercept=False, **options)


@functools.cache
def warm_up() -> None:
    """One small fit, so that no run is timed with the loading of modules and compiled code."""
    x = np.random.default_rng(0).standard_normal((200, 4))
    fit([(x[:, 1:], x[:, 0])], method="paper", select="sparse")
