"""A site's summed predictions, as if all its rows had each value of the exposure in turn."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from dissd.client.answers.imputation.completed import Imputations, Mean
from dissd.client.answers.objective.objective import Local, Objective, OwnIntercept
from dissd.client.answers.objective.sandwich import Residuals, unbiased_residuals
from dissd.client.answers.predicted import with_offset
from dissd.client.answers.proxy_rows.features import Features
from dissd.client.answers.rows import Scaled, scaled_rows
from dissd.client.site import Site
from dissd.data.design.covariates import Covariate, Supposed, main_effects
from dissd.data.design.design import Design
from dissd.data.design.factors import Node, Variable
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.effects import Standardise, StandardisedTotals
from dissd.support.types import Floats, Json

_NODES, _MASSES = hermegauss(21)
_MASSES /= _MASSES.sum()


def standardise(site: Site, query: Standardise) -> Reply:
    covariate = main_effects(Design.from_text(query.design)).get(query.exposure)
    if covariate is None or query.beta.ndim != 2 or query.beta.shape[1] != len(query.terms):
        raise MalformedError("its exposure or its coefficients are not those of its design")
    if query.loss.has_risk_sets:
        raise MalformedError("its loss gives no prediction to standardise")
    sums, weights, each = Mean(), Mean(), []
    for rows, values in _tables(site, query, covariate):
        reply = _of_one_table(rows, query, _blocks(rows, query, covariate, values), covariate)
        sums.add(reply.sums)
        weights.add(reply.row_weights)
        each.append(reply.sums["predictions"])
    imputed = {"imputed": np.array(each)} if query.equations else {}
    return Reply(sums.value | imputed, row_weights=weights.value)


def _tables(
    site: Site, query: Standardise, covariate: Covariate
) -> Iterator[tuple[Scaled, dict[Node, Floats]]]:
    """Each imputation's rows, with the columns that the exposure's terms are made of."""
    cases = site.cases(query.design)
    names = {n for block, _ in covariate.spans for part in block.parts for n in part.factor.columns}
    used = Features.of(site, query).labelling.used if query.predictor else cases.labelled()
    values: dict[Node, Floats] = {
        Variable(name): cases.evaluate(name, Variable(name), used) for name in names
    }
    if query.equations is None:
        yield with_offset(site, query, scaled_rows(site, query)), values
        return
    imputations = Imputations(site, query)
    gapped = imputations.rows
    for rows, drawn in zip(imputations.tables(), imputations.draws(), strict=True):
        parts = np.split(drawn, np.cumsum([len(gaps) for gaps in gapped.gaps])[:-1])
        for target, gaps, part in zip(gapped.targets, gapped.gaps, parts, strict=True):
            if target.name in names:
                values[Variable(target.name)][gaps] = part
        yield rows, values


def _blocks(
    rows: Scaled, query: Standardise, covariate: Covariate, values: dict[Node, Floats]
) -> list[Floats]:
    """The columns of the request's terms, at each value of the exposure."""
    plan, count, first = covariate.design.plan, len(rows.y), query.intercept == "shared"
    if query.values is not None:
        settings = [np.full(count, value) for value in query.values]
    else:
        as_observed = Supposed(plan, values)
        own = as_observed.evaluate(query.exposure, covariate.node, as_observed.complete)
        settings = [own, own + 1]
    is_moved = np.isin(query.terms - first, covariate.terms)
    moved = query.terms[is_moved] - first
    blocks = []
    for setting in settings:
        supposed, block = (
            Supposed(plan, values | {covariate.node: setting}),
            rows.x.columns(query.terms),
        )
        columns = np.hstack([supposed.block(b, supposed.complete) for b, _ in covariate.spans])
        chosen = columns[:, np.searchsorted(covariate.terms, moved)]
        block[:, is_moved] = (chosen - query.scaling[0, moved]) / query.scaling[1, moved]
        blocks.append(block)
    return blocks


def _of_one_table(
    rows: Scaled, query: Standardise, blocks: list[Floats], covariate: Covariate
) -> Reply:
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    is_rate = covariate.design.plan.outcome_kind == "count"
    # An infinite intercept predicts the site's one outcome, whatever the exposure is.
    is_certain = query.has_own_noise and not query.loss.has_finite_intercept(rows.y)
    kind = OwnIntercept if query.has_own_noise and not is_certain else Objective
    objective = kind(rows, query.loss, rows.x.columns(query.terms))
    fits = [_of_one_fit(objective, query, blocks, beta, weights) for beta in query.beta]
    sums = {name: np.array([own[name] for own, _ in fits]) for name in fits[0][0]}
    row_weights = objective.at(query.beta[0]).row_weights
    row_weights["prediction"] = _least_spread([slope for _, slopes in fits for slope in slopes])
    if is_certain:
        sums = {name: np.zeros_like(value) for name, value in sums.items()}
        sums["predictions"] += weights @ rows.y
        row_weights = {kind: own[:0] for kind, own in row_weights.items()}
    return StandardisedTotals(
        rows=weights.sum(),
        denominator=(weights * np.exp(rows.offset) if is_rate else weights).sum(),
        terms=weights @ objective.block,
        **sums,
    ).to_reply(row_weights=row_weights)


def _of_one_fit(
    objective: Objective, query: Standardise, blocks: list[Floats], beta: Floats, weights: Floats
) -> tuple[Json, list[Floats]]:
    """The sums at each value of the exposure, and the rows' weights in their gradients."""
    local = objective.at(beta)
    predictors = (block @ beta + objective.rows.offset + local.shift for block in blocks)
    predictions, slopes, sd_slopes = np.swapaxes([_predict(query, eta) for eta in predictors], 0, 1)
    slopes = slopes * weights
    gradients = np.array([slope @ block for slope, block in zip(slopes, blocks, strict=True)])
    sums = {"predictions": predictions @ weights, "gradients": gradients}
    if query.site_sd is not None:
        sums["sd_gradients"] = sd_slopes @ weights
    if query.has_own_noise:
        sums["gradients"] -= np.outer(slopes.sum(axis=1), local.shares @ objective.block)
        lever = slopes.sum(axis=1) / max(local.curvature.sum(), 1e-300)
        scores = np.column_stack([np.ones(len(weights)), local.centred(objective.block)])
        covariance = _residuals(objective, local, query).covariance(scores)[0]
        sums["own_variance"] = np.outer(lever, lever) * covariance[0]
        sums["own_cross"] = np.outer(lever, covariance[1:])
    return sums, list(slopes)


def _predict(query: Standardise, eta: Floats) -> tuple[Floats, Floats, Floats]:
    """Each row's prediction, and its derivatives in the predictor and in the intercepts' spread.

    With random intercepts it is the mean over the population of sites.
    """
    loss, zeros = query.loss, np.zeros(len(eta))
    if not loss.has_link:
        return eta, np.ones(len(eta)), zeros
    # Under a canonical link, ψ at an outcome of zero is the mean.
    if query.site_sd is None:
        return loss.psi(eta, zeros), loss.curvature(eta, zeros), zeros
    at_nodes = eta + query.site_sd * _NODES[:, None]
    slopes = loss.curvature(at_nodes, zeros)
    return _MASSES @ loss.psi(at_nodes, zeros), _MASSES @ slopes, (_MASSES * _NODES) @ slopes


def _residuals(objective: Objective, local: Local, query: Standardise) -> Residuals:
    if query.se == "model":
        return Residuals((np.sqrt(local.curvature),), None)
    if query.se == "hc0":
        return Residuals((local.psi,), objective.rows.clusters)
    return unbiased_residuals(objective, local, np.zeros((len(query.terms),) * 2), 0.0)


def _least_spread(weights: list[Floats]) -> Floats:
    """Those that rest on the fewest rows, by which the policy judges them all."""
    return max(weights, key=lambda own: ((own / max(own.sum(), 1e-300)) ** 2).sum())
