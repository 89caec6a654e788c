"""A site's part in Grambsch and Therneau's score test of proportional hazards."""

import numpy as np

from dissd.client.answers.imputation.completed import Mean, completed_rows
from dissd.client.answers.objective.building import stratified
from dissd.client.site import Site
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.survival import Trends, TrendTotals


def trends(site: Site, query: Trends) -> Reply:
    follow_up, scores, sums, weights = site.rows(query.design).follow_up, [], Mean(), Mean()
    if follow_up is None or query.time_spread <= 0:
        raise MalformedError("it is not about a Cox model")
    for rows in completed_rows(site, query):
        objective = stratified(rows, query)
        plain, x = objective.at(query.beta).likelihood, objective.block
        time = (follow_up.stop[plain.sets.events] - query.time_centre) / query.time_spread
        timed, twice = plain.times(time), plain.times(time**2)
        scores.append(np.concatenate([plain.psi @ x, timed.psi @ x]))
        first, cross, second = (x.T @ part.hessian_times(x) for part in (plain, timed, twice))
        meat = None
        if "meat" in query.sums():
            units = objective.by_patient(np.hstack([plain.residuals(x)[0], timed.residuals(x)[0]]))
            meat = units.T @ units
        sums.add({"information": np.block([[first, cross], [cross.T, second]]), "meat": meat})
        # Late events weigh most here, and their risk sets are the smallest. The plain gradient is
        # known too, so an event stands out by its distance from the others, whatever the centre.
        events = np.zeros(len(x))
        events[plain.sets.events] = plain.event_weights * (
            time - np.median(time if len(time) else 0)
        )
        weights.add({"slope": timed.psi, "curvature": twice.expected, "events": events})
    totals = TrendTotals(np.array(scores), **sums.value)
    return totals.to_reply(row_weights=weights.value)
