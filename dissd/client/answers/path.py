"""A site's gradients for many models at once, each perhaps without one fold of its rows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dissd.client.answers.imputation.completed import Mean
from dissd.client.answers.objective.building import objectives_of
from dissd.client.answers.objective.objective import Local, Objective
from dissd.client.answers.predicted import folds_of, predictors
from dissd.client.site import Site
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.path import NO_FOLD, Path, PathTotals
from dissd.support.types import Floats, Ints

_CELLS_AT_ONCE = 1_000_000
_LEFT_OUT = 1e-12
"""A held-out row's weight. With none at all, a risk set or a site's events could be empty."""
_ONE = np.ones(1)


def path(site: Site, query: Path) -> Reply:
    if not 0 < len(query.betas) == len(query.folds):
        raise MalformedError("its folds are not those of its models")
    sums, weights, folds = Mean(), Mean(), row_folds(site, query)
    for objective in objectives_of(site, replace(query, terms=query.terms[:0])):
        reply = _of_one_table(objective, query, folds[: len(objective.rows.y)])
        sums.add(reply.sums)
        weights.add(reply.row_weights)
    return Reply(sums.value, row_weights=weights.value)


def row_folds(site: Site, query: Path) -> Ints:
    if not query.left_out:
        return folds_of(site, query)
    place = {name: k for k, name in enumerate(query.left_out)}.get(site.name, len(query.left_out))
    return np.full(len(site.rows(query.design).y), place)


def _of_one_table(objective: Objective, query: Path, folds: Ints) -> Reply:
    x, shapes = objective.rows.x, query.sums()
    totals = PathTotals(**{name: np.zeros(shape) for name, shape in shapes.items()})
    if not len(folds):
        return totals.to_reply(row_weights={"slope": np.zeros(0)})
    totals.fold_rows[:] = np.bincount(folds, minlength=len(totals.fold_rows))[
        : len(totals.fold_rows)
    ]
    weights = objective.weighted(np.ones(len(folds)))
    diagonals, narrowest = [], (np.inf, weights)
    for batch in _batches(len(query.betas), len(folds)):
        slopes = []
        for k, eta in zip(
            batch, predictors(x, query.terms, query.betas[batch]).T.copy(), strict=True
        ):
            whole = replace(objective, block=eta[:, None])
            local = whole.at(_ONE)
            totals.losses[k], totals.psi_squares[k] = (
                whole.values(_ONE, local).sum(),
                local.psi @ local.psi,
            )
            if k == 0:
                totals.products[:] = _products(objective, local, query)
            if query.folds[k] == NO_FOLD:
                diagonals.append(x.squares(local.curvature))
            else:
                kept = np.where(folds == query.folds[k], _LEFT_OUT * weights, weights)
                part = replace(whole, rows=replace(whole.rows, weights=kept))
                local = part.at(_ONE)
                totals.losses[k, 0], totals.psi_squares[k, 0] = (
                    part.values(_ONE, local).sum(),
                    local.psi @ local.psi,
                )
            slopes.append(local.psi)
            spread = np.abs(local.psi).sum() ** 2 / max(totals.psi_squares[k, 0], 1e-300)
            narrowest = min(narrowest, (spread, local.psi), key=lambda pair: pair[0])
        totals.gradients[batch] = x.left_product(np.array(slopes))
    totals.diagonals[:] = np.reshape(diagonals, shapes["diagonals"])
    # A policy sees the weights of the model that rests on the fewest rows.
    return totals.to_reply(row_weights={"slope": narrowest[1]})


def _products(objective: Objective, local: Local, query: Path) -> Floats:
    x, terms, directions = objective.rows.x, query.terms, query.directions
    parts = [np.zeros((0, x.shape[1]))]
    for batch in _batches(query.sums()["products"][0], x.shape[0]):
        u = (
            x.columns(terms[batch])
            if directions is None
            else predictors(x, terms, directions[batch])
        )
        parts.append(x.left_product(local.hessian_times(u)))
    return np.vstack(parts)


def _batches(count: int, rows: int) -> Iterator[Ints]:
    size = max(_CELLS_AT_ONCE // rows, 8)
    return (np.arange(at, min(at + size, count)) for at in range(0, count, size))
