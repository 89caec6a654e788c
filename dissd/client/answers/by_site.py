"""A site's part in comparing the sites. Both requests single it out, so a policy may refuse."""

import dataclasses

import numpy as np

from dissd.client.answers.rows import Fitted, fitted_rows
from dissd.client.site import Site
from dissd.numerics.newton import MOST_STEPS, Refit
from dissd.protocol.messages import Reply
from dissd.protocol.queries.by_site import LeaveOut, OwnFit, RefitTotals
from dissd.support.types import Floats

_LEAST_ROWS = 10
_ROWS_PER_TERM = 3
_CELLS_AT_ONCE = 4_000_000


def own_fit(site: Site, query: OwnFit) -> Reply:
    """The study's model fitted to this site's rows alone."""
    rows, se = fitted_rows(site, query), query.se
    if len(rows.y) < max(_LEAST_ROWS, _ROWS_PER_TERM * len(rows.terms)):
        return Reply(info={"status": "too_small"})
    widening = min((query.rows / len(rows.y)) ** (1 / 3), 4.0)
    rows = dataclasses.replace(rows, loss=rows.loss.widened(widening))
    refit = Refit(query.beta, rows.loss)
    for _ in range(MOST_STEPS):
        point = RefitTotals(*_sums(rows, refit.beta[None])).point(0)
        refit.update(point)
        if refit.status != "running":
            break
    if refit.status != "converged":
        return Reply(info={"status": refit.status})
    if se in ("robust", "cluster"):
        point = dataclasses.replace(point, meat=_jackknife_meat(rows, refit))
    # A standard error of zero marks a term without an estimate, as NaN may not travel.
    estimate, error = np.nan_to_num(refit.estimates(point, model_based=se == "model"))
    return Reply(
        own={"estimate": estimate, "se": error},
        info={"status": "converged"},
        row_weights=rows.row_weights(refit.beta[None]),
    )


def leave_out(site: Site, query: LeaveOut) -> Reply:
    """Sums at each of several fits, with zeros for the fit that leaves this site out."""
    rows = fitted_rows(site, query)
    parts = _sums(rows, query.betas)
    mine = np.array([name == site.name for name in query.left_out])
    for part in parts:
        part[mine] = 0.0
    return RefitTotals(*parts).to_reply(row_weights=rows.row_weights(query.betas[~mine]))


def _sums(rows: Fitted, betas: Floats) -> tuple[Floats, ...]:
    """The fields of `RefitTotals`."""
    batch = max(1, _CELLS_AT_ONCE // max(rows.block.size, 1))
    batches = [_batch_sums(rows, betas[at : at + batch]) for at in range(0, len(betas), batch)]
    return tuple(map(np.concatenate, zip(*batches, strict=True)))


def _batch_sums(rows: Fitted, betas: Floats) -> tuple[Floats, ...]:
    loss, y = rows.loss, rows.y[:, None]
    eta = rows.block @ betas.T + np.reshape(rows.offset, (-1, 1))
    if rows.own_intercept and len(y):
        eta = eta + loss.best_shift(eta, y)
    psi, weights = loss.psi(eta, y).T, loss.curvature(eta, y).T
    x = np.broadcast_to(rows.block, (len(betas), *rows.block.shape))
    if rows.own_intercept:
        means = weights @ rows.block / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        x = x - means[:, None, :]
    across = x.transpose(0, 2, 1)
    free_rows = np.full(len(betas), float(max(len(y) - rows.own_intercept, 0)))
    value = loss.value(eta, y).sum(axis=0)
    return (
        free_rows,
        value,
        (psi**2).sum(axis=1),
        weights.sum(axis=1),
        (across @ psi[:, :, None])[:, :, 0],
        (across * weights[:, None, :]) @ x,
        (across * psi[:, None, :] ** 2) @ x,
    )


def _jackknife_meat(rows: Fitted, refit: Refit) -> Floats:
    """The middle of the HC3 sandwich, which suits one site's few rows."""
    eta = rows.predictor(refit.beta)
    weights = rows.loss.curvature(eta, rows.y)
    x = rows.within(rows.block, weights)
    free = x[:, refit.free]
    leverage = weights * (np.linalg.solve((free.T * weights) @ free, free.T).T * free).sum(axis=1)
    leverage += rows.own_intercept * weights / weights.sum()
    psi = rows.loss.psi(eta, rows.y) / np.maximum(1 - leverage, 0.01)
    return np.asarray((x.T * psi**2) @ x)
