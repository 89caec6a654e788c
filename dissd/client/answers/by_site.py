"""A site's part in comparing the sites. Both requests single it out, so a policy may refuse."""

from dataclasses import replace

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objective_of, objectives_of
from dissd.client.answers.survival.life_table import groups_of
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.imputation.gapped import terms_of
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.by_site import LeaveOut, OwnEffects, OwnFit, RefitTotals
from dissd.protocol.queries.survival import levels_of
from dissd.support.types import Json

_CELLS_AT_ONCE = 4_000_000
_LEAST_KEPT = 0.1
"""With less of its own information, a site has no estimate."""


def own_fit(site: Site, query: OwnFit) -> Reply:
    """Each term's effect in this site's rows, with the other terms at their pooled values."""
    reply = (
        _over_imputations(site, query)
        if query.equations
        else objective_of(site, query).own_fit(query)
    )
    info: Json = {"rows": len(site.rows(query.design).y)}
    return replace(
        reply, info=info | ({} if query.arms is None else {"arms": _arms(site, query, query.arms)})
    )


def _over_imputations(site: Site, query: OwnFit) -> Reply:
    """Imputed values echo the pooled model, so only the rest of the information is the site's own.

    By Louis's rule that is the complete rows' less the score's variance between imputations.
    """
    effects, weights, scores, count = Mean(), Mean(), Mean(), 0
    for objective in objectives_of(site, query):
        if not (reply := objective.own_fit(query)).own:
            return reply
        own, count = OwnEffects.from_sums(reply.own), count + 1
        parts = reply.row_weights["slope"][:, None] * (
            objective.block - objective.block.mean(axis=0)
        )
        effects.add(vars(own) | {"is_outweighed": 1.0 * (own.information_there == 0)})
        weights.add(reply.row_weights)
        scores.add({"parts": parts, "squares": (parts**2).sum(axis=0)})
    mean, cases = effects.value, site.cases(query.design)
    echo = 1 - (scores.value["parts"] ** 2).sum(axis=0) / np.maximum(
        scores.value["squares"], 1e-300
    )
    kept = 1 - echo * count / max(count - 1, 1)
    absent = {name for name, gaps in cases.filled.items() if gaps[cases.labelled()].all()}
    lacking = terms_of(Design.from_text(query.design), absent) + (query.intercept == "shared")
    is_told = (kept > _LEAST_KEPT) & ~np.isin(query.terms, lacking)
    noise = is_told * (kept + (1 - kept) / count)
    factors = {
        "change": 1 / np.maximum(kept, _LEAST_KEPT),
        "information_there": is_told * kept * (mean.pop("is_outweighed") == 0),
        "information": is_told * kept,
        "observed_variance": noise,
        "model_variance": noise,
        "model_variance_squares": noise**2,
    }
    own = OwnEffects(**{name: value * factors.get(name, 1.0) for name, value in mean.items()})
    return Reply(own=own.to_sums(), row_weights=weights.value)


def _arms(site: Site, query: OwnFit, column: str) -> list[list[int]]:
    """Each level's rows and events. An outcome without a link has none."""
    design, y = Design.from_text(query.design), site.rows(query.design).y
    if column not in design.columns:
        raise MalformedError("its arms are not those of its model's columns")
    levels = levels_of(design, column)
    arm = groups_of(site, query.design, [column], [levels])
    return [
        [int((arm == k).sum()), round(y[arm == k].sum() * query.linked)] for k in range(len(levels))
    ]


def leave_out(site: Site, query: LeaveOut) -> Reply:
    """Sums at each of several fits, with zeros for the fit that leaves this site out."""
    objective, betas = objective_of(site, query), query.betas
    batch = max(1, _CELLS_AT_ONCE // max(objective.block.size, 1))
    batches = [objective.refit_sums(betas[at : at + batch]) for at in range(0, len(betas), batch)]
    psi, curvature, *parts = map(np.concatenate, zip(*batches, strict=True))
    mine = np.array([name == site.name for name in query.left_out])
    for part in parts:
        part[mine] = 0.0
    row_weights = {"slope": psi[~mine], "curvature": curvature[~mine]}
    return RefitTotals(*parts).to_reply(row_weights=row_weights)
