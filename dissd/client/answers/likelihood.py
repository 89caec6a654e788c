"""A site's part in the likelihood of each rare term, which rests on that term's carriers."""

import numpy as np
from scipy.sparse import csr_array, vstack

from dissd.client.answers.objective.building import objective_of
from dissd.client.site import Site
from dissd.numerics.matrix.dense import by_cluster
from dissd.numerics.matrix.matrix import Matrix
from dissd.protocol.messages import Reply
from dissd.protocol.queries.likelihood import SHIFTS, Likelihood, LikelihoodTotals
from dissd.support.types import Floats

_LEAST_MOVE = 0.1
_LARGEST_SHIFT = 20.0
"""The most that a row's predictor moves. It keeps the sums within the range of secure sums."""


def likelihood(site: Site, query: Likelihood) -> Reply:
    objective = objective_of(site, query)
    local, rows, count = objective.at(query.beta), objective.rows, len(query.lines)
    own, pattern = _carriers(rows.x, query)
    moved = np.abs(local.centred(rows.x.right_product(query.directions(slice(query.fitted)))))
    # A fitted term's information may rest on other rows than its own, such as a rare reference.
    moved_rows = csr_array(moved.T > _LEAST_MOVE, dtype=np.float64)
    pattern = csr_array(vstack([moved_rows, pattern[query.fitted :]]))
    u = local.moves(rows.x, pattern, query)
    held, row = np.flatnonzero(np.diff(pattern.indptr)), pattern.indices.astype(np.intp)

    def by_line(values: Floats) -> Floats:
        totals = np.zeros(count)
        totals[held] = np.add.reduceat(values, pattern.indptr[held])
        return totals

    eta, y = local.eta[row], rows.y[row]
    squares = u**2 if rows.weights is None else u**2 * rows.weights[row]
    shifted = (eta + np.clip(shift * u, -_LARGEST_SHIFT, _LARGEST_SHIFT) for shift in SHIFTS)
    information = [by_line(squares * objective.loss.curvature(moved, y)) for moved in shifted]

    sd = np.sqrt(objective.weighted(local.curvature))
    variance = cluster_variance = by_line((sd[row] * u) ** 2)
    psi_totals, sd_totals = local.psi, sd
    clusters = np.zeros(len(sd), np.int64) if query.site_is_cluster else rows.clusters
    if clusters is not None:
        summing = by_cluster(sd, clusters)
        totals = csr_array((u, row, pattern.indptr), shape=pattern.shape) @ summing.T
        cluster_variance = totals.power(2).sum(axis=1)
        psi_totals, sd_totals = by_cluster(local.psi, clusters).sum(axis=1), summing.sum(axis=1)
    return LikelihoodTotals(
        information=np.column_stack(information),
        cubes=by_line(local.curvature[row] * np.abs(u) * u**2),
        variance=variance,
        cluster_variance=cluster_variance,
        carriers=own.sum(axis=1),
        events=own @ rows.y,
        psi_squares=float(local.psi @ local.psi),
        sd_squares=float(sd @ sd),
        cluster_psi_squares=float(psi_totals @ psi_totals),
        cluster_sd_squares=float(sd_totals @ sd_totals),
    ).to_reply(row_weights=local.row_weights)


def _carriers(x: Matrix, query: Likelihood) -> tuple[csr_array, csr_array]:
    """Lines by rows: where a line's own term is off its base, and where that or a partner is."""
    count, (line, partner) = len(query.lines), query.partners
    terms, at = np.unique(np.concatenate([query.lines, partner]), return_inverse=True)
    off_base = x.off_base(terms, query.bases[terms])
    pairs = (np.ones(len(at)), (np.concatenate([np.arange(count), line]), at))
    pattern = csr_array(pairs, shape=(count, len(terms))) @ off_base
    pattern.sort_indices()
    return off_base[at[:count]], pattern
