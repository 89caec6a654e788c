"""The record's `shape`, `site_variation` and `site_effects`. A refusal costs only its own part."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.variation import Level, OwnLevel, SiteSpread
from dissd.strategy.fitted import Fit
from dissd.strategy.inference.cautions import excess_dispersion
from dissd.strategy.methods.default.sums import ask_sums
from dissd.strategy.methods.method import Planned
from dissd.strategy.problem import Problem
from dissd.strategy.survival.baseline_fields import as_sent, baseline_fields
from dissd.strategy.variation.spread import spread_interval
from dissd.support.errors import FederationError
from dissd.support.types import Json

_MOST_STEPS = 12
_SETTLED = 0.01
"""In standard errors."""


def planned(options: Options) -> Iterator[Planned]:
    if options.random_intercepts:
        yield Planned(SiteSpread.outline(), "costs")
        yield Planned(OwnLevel.outline(), "is_harmless")
    elif options.by_site and options.family.has_follow_up:
        yield Planned(OwnLevel.outline(), "costs")


def variation_record(problem: Problem, fit: Fit, survival: Json) -> Procedure[Json]:
    """`survival` is the record's key of that name, if it has one."""
    found: Json = {}
    if fit.loss.has_shape:
        found["shape"] = yield from _shape(problem, fit)
    if random := fit.model.random:
        # A patient's repeated rows would pass for their site's effect.
        interval = {} if problem.options.cluster else (yield from spread_interval(problem, fit))
        found["site_variation"] = {
            "noise": random.dispersion * problem.outcome_spread**2,
            **interval,
        }
        found["site_effects"] = yield from _site_effects(problem, fit, {})
    elif problem.options.by_site and "baseline" in survival and not problem.options.weights:
        sent = as_sent(survival["baseline"] | {"centre": survival["centre"]})
        fields = baseline_fields(problem, sent, problem.coefficients(fit.beta).tolist())
        found["site_effects"] = yield from _site_effects(problem, fit, fields)
    return found


def _shape(problem: Problem, fit: Fit) -> Procedure[Json]:
    """At the final coefficients, which in a sparse fit are not those of the last round."""
    model = fit.model
    for _ in range(_MOST_STEPS):
        sums = yield from ask_sums(
            problem,
            model,
            fit.support,
            fit.beta,
            fit.beta,
            history=list(fit.history),
            use_majoriser=False,
            scale=None,
            known=None,
        )
        loss, moved = model.loss.reshaped(totals := np.asarray(sums.totals.shape))
        model = replace(model, loss=loss)
        if moved < _SETTLED:
            break
    return problem.family.shape(model.loss, totals)


def _site_effects(problem: Problem, fit: Fit, baseline: Json) -> Procedure[list[Json]]:
    query = OwnLevel(
        **problem.frame,
        **fit.model.fields(),
        **baseline,
        terms=fit.support,
        beta=fit.beta[fit.support],
    )
    answer = yield from query.ask("each site's observed and expected outcomes", optional=True)
    assert fit.inference is not None
    (centre, unit), rows = problem.scaling[:, -1].tolist(), []
    excess = excess_dispersion(problem, fit.inference.totals)
    for site, own in sorted(item for item in answer.own.items() if item[1]):
        if {name: value.shape for name, value in own.items()} != {
            "level": (len(Level.packed["level"]),)
        }:
            raise FederationError(f"site '{site}' sent malformed figures of its own")
        level = Level.from_sums(own)
        observed = centre * level.rows + unit * level.observed
        row = {
            "site": site,
            "rows": abs(round(level.rows)),
            "observed": round(observed, 9),
            "expected": centre * level.rows + unit * level.expected,
            "variance": excess * unit**2 * level.variance,
        }
        rows.append(row | ({"effect": unit * level.effect} if fit.model.random else {}))
    return rows
