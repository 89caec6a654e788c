"""What the result says of the proxies."""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dissd.data.design.proxy import proxy_layout
from dissd.protocol.queries.proxy.predictor import Predictor
from dissd.protocol.queries.proxy.requests import MORE_REVIEWS
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.strategy.proxy.refit import Round
from dissd.support.errors import FederationError
from dissd.support.notices import Code, Notice
from dissd.support.types import Json
from dissd.support.wording import counted, listed

_COMPARED = ("estimate", "se", "ci_low", "ci_high")


def with_worth(problem: Problem, fit: Fit, labelled: Fit, last: Round) -> Fit:
    """The fit with its `proxy` record, beside the fit to the labelled rows alone."""
    found, alone, totals = fit.inference, labelled.inference, last.totals
    assert found is not None
    assert alone is not None
    slopes = problem.ruling_out(fit.reasons).usable_slopes & (found.se > 0)
    ratio = np.median((alone.se[slopes] / found.se[slopes]) ** 2) if slopes.any() else None
    site, gain = _best_site(last)
    proxy = {
        "proxies": list(problem.design.plan.proxies),
        "labelled_by": problem.design.plan.labelled_by,
        "labelled": problem.rows,
        "unlabelled": problem.accounting["rows_unlabelled"],
        "worth": None if ratio is None else round(problem.rows * float(ratio)),
        "explained": 1 - totals.errors / max(totals.residuals, 1e-300),
        "more_reviews": {
            "reviews": MORE_REVIEWS,
            "narrowing": 1 - float(np.sqrt(totals.information / (totals.information + gain))),
            "site": site,
        },
    }
    return replace(fit, proxy=proxy, labelled_only=labelled)


def with_proxy(record: Json, problem: Problem, fit: Fit, record_of: Callable[[Fit], Json]) -> Json:
    """The stored model has no use for the proxies, and corrected outcomes have no deviance."""
    plan = problem.design.plan
    if not plan.proxy_columns:
        return record
    entries = {name: entry for name, entry in plan.entries.items() if name not in plan.proxies}
    plan = replace(plan, proxies=(), labelled_by=None, entries=entries)
    record = record | {"design": json.loads(plan.to_text())}
    if fit.labelled_only is None:
        return record
    terms = [
        term | {f"{key}_labelled_only": term["se"] and alone[key] for key in _COMPARED}
        for term, alone in zip(record["terms"], record_of(fit.labelled_only)["terms"], strict=True)
    ]
    kept = {key: value for key, value in record.items() if key != "deviance"}
    return kept | {"terms": terms, "proxy": fit.proxy}


def cautions(problem: Problem, unlabelled_sites: int, predictor: Predictor) -> Iterator[Notice]:
    if unlabelled_sites:
        yield Notice(
            Code.PROXY,
            f"There is no labelled row at {counted(unlabelled_sites, 'site')}, so nothing shows "
            "that the proxies mean the same there. Those rows add nothing to the estimates, which "
            "describe the other sites' patients.",
        )
    layout, first = proxy_layout(problem.design.plan), problem.scaling.shape[1]
    used = {layout[k - first][0] for k in predictor.columns if k >= first}
    varying = {
        name for (name, _), spread in zip(layout, predictor.scales[1], strict=True) if spread
    }
    proxies = problem.design.plan.proxies
    if idle := [name for name in proxies if name not in varying]:
        yield Notice(
            Code.PROXY,
            f"The predictions leave out {listed('proxy column', idle)}, in which too few labelled "
            "rows differ from the others.",
        )
    if crowded := [name for name in proxies if name in varying - used]:
        yield Notice(
            Code.PROXY,
            f"There was no room for {listed('proxy column', crowded)} in the predictions. Where "
            "proxies are very many, or policy.working_share binds, only the clearest are used.",
        )


def _best_site(last: Round) -> tuple[str | None, float]:
    """Where more reviews gain most. Unless every site tells, they are shared out as they were."""
    if not last.owns or not all(last.owns.values()):
        return None, last.totals.gain
    gains = {}
    for site, own in sorted(last.owns.items()):
        if "gain" not in own or own["gain"].shape != (1,):
            raise FederationError(f"site '{site}' sent a malformed gain")
        gains[site] = max(float(own["gain"][0]), 0.0)
    return max(gains.items(), key=lambda pair: pair[1])
