"""The slopes that selection must leave in the model."""

import numpy as np

from dissd.data.design.hierarchy import hierarchy_of
from dissd.data.design.spelling import read_contrast
from dissd.strategy.problem import Problem
from dissd.support.types import Flags, Ints


def kept_terms(problem: Problem) -> Ints:
    options, first = problem.options, problem.first_slope
    kept = [term for name in options.keep for term in problem.positions(name)]
    if problem.hierarchy:
        # A main effect's estimate ignores the interactions that are left out, so a sum of the two
        # would mean nothing.
        kept += [term for text in options.contrast for term in read_contrast(text, problem.names)]
        kept = problem.hierarchy.closure(kept).tolist()
    if problem.exposure:
        moved = problem.exposure.covariate.terms + first
        kept += hierarchy_of(problem.design, first).closure(moved).tolist()
    return np.array(kept, np.int64)


def forced_terms(problem: Problem, *, keeps_all: bool) -> Flags:
    forced = np.full(problem.term_count, keeps_all)
    forced[: problem.first_slope] = True
    forced[kept_terms(problem)] = True
    return forced
