"""From the last round's quadratic model to the sparse fit, its warnings and its directions."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dissd.families import Loss
from dissd.selection.averaging import averaged
from dissd.selection.pruning import threshold
from dissd.strategy.fitted import Directions, Fit
from dissd.strategy.methods.default import coverage_warnings, guards
from dissd.strategy.methods.default.directions import orthogonal_directions
from dissd.strategy.methods.default.quadratic import Submodel
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints


def conclude(
    problem: Problem,
    loss: Loss,
    beta: Floats,
    model: Submodel,
    working_model: Submodel,
    omega: csr_array,
) -> tuple[Fit, Directions]:
    """`beta` fits `model`, the terms that pass the threshold."""
    support = model.terms
    if problem.select == "sparse" and len(working_model.terms) and not problem.hierarchy:
        beta, support = averaged(problem.forced, problem.usable, model, working_model)
    problem = guards.rule_out_spanned(problem, working_model)
    fit = Fit(
        model=Model(loss),
        beta=beta,
        support=support,
        reasons=problem.reasons,
        notices=(
            *coverage_warnings.tied_outcome(problem, working_model.sums, len(support)),
            *coverage_warnings.of_regime(problem, model, working_model, omega),
        ),
        sums=working_model.sums,
        settings={"working_set": len(working_model.sums.working_set)},
    )
    directions = orthogonal_directions(omega, working_model, support, problem)
    return fit, replace(directions, margins=_margins(problem, working_model, support))


def _margins(
    problem: Problem, working_model: Submodel, support: Ints
) -> dict[int, tuple[float, float]]:
    """Each selected term's signed score in the sparse model, and its standard error there."""
    model = replace(
        working_model, positions=working_model.positions[np.isin(working_model.terms, support)]
    )
    if problem.forced[model.terms].all():
        return {}
    se = np.sqrt(model.dispersions[model.terms] * np.abs(np.diag(model.inverse)))
    found = zip(model.terms.tolist(), (model.beta / se).tolist(), se.tolist(), strict=True)
    # The second interval assumes that the term was selected for passing the threshold.
    is_alone = ~problem.forced & (model.z >= threshold(problem.term_count))
    if hierarchy := problem.hierarchy:  # Only some terms had to pass the threshold by themselves.
        is_alone &= np.bincount(hierarchy.group_of)[hierarchy.group_of] == 1
        is_alone[hierarchy.under(support)] = False
    return {term: (z, error) for term, z, error in found if is_alone[term]}
