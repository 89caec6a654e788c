"""What a site tells before any effect: the arms' sizes, and their balance."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from dissd.client.answers.compare.outcomes import Outcome, controls_of
from dissd.client.answers.compare.weights import members_of, weightings
from dissd.client.answers.imputation.completed import Mean, completed_rows
from dissd.client.answers.predicted import arm_of
from dissd.client.site import Site
from dissd.data.design.rows import Rows
from dissd.protocol.messages import Reply
from dissd.protocol.queries.compare import BINS, Arms, ArmTotals, Balance, BalanceTotals
from dissd.support.types import Flags, Floats


def arms(site: Site, query: Arms) -> Reply:
    rows = site.rows(query.design)
    present = len(np.unique(arm := arm_of(rows)))
    members = members_of(arm, within_sites=query.within_sites)
    used = members.any(axis=0)
    outcomes = [Outcome.whole("", rows.y), *controls_of(site, query.design, query.controls)]
    patients = used.sum() if rows.clusters is None else len(np.unique(rows.clusters[used]))
    return ArmTotals(
        rows=members.sum(axis=1),
        patients=np.array([patients], np.float64),
        sites=np.array([present == 1, present == 2], np.float64),
        outcomes=np.array([[one.known, one.y, one.y**2] for one in outcomes]) @ used,
        apart=np.array([_apart(rows, own > 0) for own in members]) if query.apart else None,
    ).to_reply(info={"arms": present})


def _apart(rows: Rows, chosen: Flags) -> Floats:
    if not chosen.any():
        return np.zeros(rows.x.shape[1])
    clusters = rows.clusters
    if clusters is not None:
        clusters = np.unique(clusters[chosen], return_inverse=True)[1]
    own = replace(rows, x=rows.x[chosen], y=rows.y[chosen], weights=None, clusters=clusters)
    return np.asarray(own.apart()[0, :-1])


def balance(site: Site, query: Balance) -> Reply:
    sums, stated = Mean(), Mean()
    for rows in completed_rows(site, query):
        found = weightings(site, query, rows)
        each = np.array([weights.by_arm for weights in found])
        flat, shape = each.reshape(2 * len(each), len(rows.y)), (len(each), 2, -1)
        squares = histogram = None
        if query.estimand == "crude":
            squares = np.reshape([rows.x.squares(own) for own in flat], shape)
        statements = [weights.stated for weights in found]
        said = {kind: np.array([one[kind] for one in statements]) for kind in statements[0]}
        said = statements[0] if len(found) == 1 else said
        if query.treated_log_odds is not None:
            preference = expit(found[0].fit.eta - query.treated_log_odds)
            bins = np.minimum(preference * BINS, BINS - 1).astype(np.intp)
            histogram = np.array([np.bincount(bins, own, BINS) for own in found[0].members], float)
            said["bin"] = bins + 1.0  # Two histograms must not differ by a few rows either.
        totals = BalanceTotals(
            weights=np.stack([each.sum(axis=2), (each**2).sum(axis=2)], axis=2),
            terms=rows.x.left_product(flat).reshape(shape),
            squares=squares,
            histogram=histogram,
        )
        sums.add(totals.to_sums())
        stated.add(said)
    return Reply(sums.value, row_weights=stated.value)
