"""A site's sums in one round of the default method."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from dissd.client.answers.imputation.completed import Imputations, Mean
from dissd.client.answers.objective.building import objective_of, objectives_of
from dissd.client.answers.objective.objective import Local, Objective
from dissd.client.site import Site
from dissd.numerics.matrix.dense import Dense
from dissd.numerics.matrix.matrix import Matrix
from dissd.numerics.residual_scale import ladder_sums
from dissd.protocol.messages import Reply
from dissd.protocol.queries.step import Step, StepTotals
from dissd.support.types import Floats, Json


@dataclass(frozen=True)
class RowSums:
    """The sums that involve no column, and each row's factors in those that do."""

    scalars: Json
    local: Local
    factors: Floats
    """For the gradient, then for each wanted column of the Hessian."""
    sd_cross: Floats | None


def step(site: Site, query: Step) -> Reply:
    """The loss, the gradient, Ĥ, Σψ² and the Hessian columns of the working set."""
    if query.equations:
        return _imputed_step(site, query)
    objective = objective_of(site, query)
    rows = _row_sums(objective, query)
    return _reply(rows, _column_sums(objective.rows.x, objective, rows, query))


def _imputed_step(site: Site, query: Step) -> Reply:
    """Means over the imputations. A complete column meets only their mean factors, and so once."""
    imputations, more = Imputations(site, query), {}
    if query.refit != "no":
        summing = imputations.sums(screen=query.refit == "screen")
        more = {
            "regressions": summing.flat,
            "screening": summing.scores if summing.screen else None,
        }
    # In a Cox model, even a complete column's means in the risk sets follow the imputed values.
    all_vary = query.loss.has_risk_sets
    of_rows, of_imputed, gradients, low_ranks = Mean(), Mean(), [], []
    for objective in objectives_of(site, query):
        rows, x = _row_sums(objective, query), objective.rows.x
        part = x if all_vary else Dense(x.columns(query.imputed_terms))
        of_imputed.add(_column_sums(part, objective, rows, query))
        gradients.append(rows.factors[0] @ x.columns(query.reached))
        per_row = {"psi": rows.local.psi, "weights": rows.local.curvature}
        of_rows.add(rows.scalars | per_row | {"factors": rows.factors, "crossing": rows.sd_cross})
        if rows.local.low_rank is not None:
            low_ranks.append(rows.local.low_rank)
    mean = of_rows.value
    low_rank = np.vstack(low_ranks) / np.sqrt(len(low_ranks)) if low_ranks else None
    local = replace(
        rows.local, psi=mean.pop("psi"), curvature=mean.pop("weights"), low_rank=low_rank
    )
    factors, crossing = mean.pop("factors"), mean.pop("crossing", None)
    rows = RowSums(mean, local, factors, crossing)
    if all_vary:
        sums = of_imputed.value
    else:
        sums = _column_sums(objective.rows.x, objective, rows, query)
        for name, value in of_imputed.value.items():
            sums[name][..., query.imputed_terms] = value
    return _reply(rows, sums | more | {"gradients": np.array(gradients)})


def _reply(rows: RowSums, sums: Json) -> Reply:
    return StepTotals(**rows.scalars, **sums).to_reply(row_weights=rows.local.row_weights)


def _row_sums(objective: Objective, query: Step) -> RowSums:
    beta = query.beta[0]
    local = objective.at(beta, "majoriser" if query.use_majoriser else "smooth")
    weights = curvature = local.curvature
    if query.use_majoriser:
        curvature = objective.weighted(objective.loss.curvature(local.eta, objective.rows.y))

    # The Hessian never holds the penalty: the difference would be a rare term's carriers alone.
    minimised, descent = objective, local
    if (leverage := objective.firth_leverage(query)) is not None:
        minimised = objective.penalised(leverage)
        descent = minimised.at(beta)
    values = minimised.values(beta, descent)
    scalars = {
        "loss": values.sum(),
        "rise": (values - minimised.earlier_values(query.beta[1], query.previous_site_sd)).sum(),
        "psi_squares": _psi_squares(objective, local),
        "curvature": curvature.sum(),
        "weight": weights.sum(),
        "weight_squares": float(weights @ weights),
        "ladder": None if query.scale is None else _ladder(objective, local, query.scale),
        "shape": objective.shape_sums(beta, local) if query.loss.has_shape else None,
    }
    if "sd_cross" in descent.extras:
        scalars |= {name: descent.extras[name] for name in StepTotals.packed["random"]}
    factors = [descent.psi[None], local.hessian_times(objective.block[:, query.known :])]
    return RowSums(scalars, local, np.concatenate(factors), descent.extras.get("sd_cross"))


def _column_sums(x: Matrix, objective: Objective, rows: RowSums, query: Step) -> Json:
    """The last axis of each runs over the columns of `x`."""
    # One product, and so one pass over the rows, gives the gradient and all the columns.
    products, local = x.left_product(rows.factors), rows.local
    return {
        "gradient": products[0],
        "columns": products[1:],
        "diagonal": None if query.known else local.hessian_diagonal(x),
        "fingerprint": _fingerprint(x) if query.first and x is objective.rows.x else None,
        "powers": _powers(x) if query.first and query.loss.has_link else None,
        "design_effect": objective.gradient_variances(x, local) if query.design_effect else None,
        "sd_cross": None if rows.sd_cross is None else x.left_product(rows.sd_cross),
    }


def _psi_squares(objective: Objective, local: Local) -> float:
    parts = [local.psi] if local.psi_sd is None else [local.psi, local.psi_sd]
    return sum(float(objective.unweighted(part) @ part) for part in parts)


def _ladder(objective: Objective, local: Local, scale: float) -> Floats:
    return ladder_sums(local.eta - objective.rows.y, scale, objective.rows.weights)


def _powers(x: Matrix) -> Floats:
    return np.vstack([np.full(x.shape[1], float(x.shape[0])), x.power_sums()])


def _fingerprint(x: Matrix) -> Floats:
    return x.left_product(np.sin(x.right_product(_mixtures(x.shape[1]).T).T + 1.0))


@lru_cache(maxsize=1)
def _mixtures(width: int) -> Floats:
    angles = np.outer([1.0, np.sqrt(2.0)], np.arange(1, width + 1) ** 1.5)
    return np.asarray(np.sin(angles) / np.sqrt(width))
