"""`Surv(time, event) ~ 1` has curves and a baseline, and nothing to fit."""

import numpy as np

from dissd.families import Widths
from dissd.protocol.queries.intervals import IntervalTotals
from dissd.strategy.fitted import Fit, Inference
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError


def without_terms(problem: Problem) -> Fit:
    if problem.options.validate:
        raise InputError("--validate needs a model with terms; add some, or leave it out")
    none, square, terms = np.zeros(0), np.zeros((0, 0)), np.zeros(0, np.int64)
    totals = IntervalTotals(0.0, 0.0, 0.0, none, none, none, square, square)
    inference = Inference(none, none, none, terms, square, totals, intercept_se=0.0)
    return Fit(
        model=Model(problem.family.loss(Widths())), beta=none, support=terms, inference=inference
    )
