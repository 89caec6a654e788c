"""From the last round's quadratic model to the sparse fit, its warnings and its directions."""

from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.strategy.methods.default import coverage_warnings, guards, shrinkage
from dissd.strategy.methods.default.averaging import averaged
from dissd.strategy.methods.default.directions import orthogonal_directions
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.problem import Fit, Problem
from dissd.support.types import Floats


def conclude(
    problem: Problem, loss: Loss, beta: Floats, model: Submodel, whole: Submodel, omega: csr_array
) -> Fit:
    """`beta` fits `model`, the terms that pass the threshold, and `whole` is the working set."""
    support = model.terms
    if problem.select == "sparse" and len(whole.terms):
        if shrinkage.is_scarce(problem, problem.rows - problem.absorbed):
            beta = shrinkage.elastic_net(problem, model, whole)
            support = whole.terms[((beta != 0) | problem.forced)[whole.terms]]
        else:
            beta, support = averaged(problem, model, whole)
    guards.rule_out_spanned(problem, whole)
    guards.warn_of_ties(problem, whole.sums, len(support))
    coverage_warnings.warn_of_regime(problem, model, whole, omega)
    problem.settings["working_set"] = len(whole.sums.work)
    directions = orthogonal_directions(omega, whole, support, problem.rows)
    return Fit("converged", loss, beta, support, directions)
