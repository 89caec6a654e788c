"""What a request is about, for the audit log and for a site whose owner approves each study."""

import hashlib
import json
from collections.abc import Iterable
from functools import partial
from typing import Any

from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.protocol.query import Query
from dissd.support.errors import RefusalError
from dissd.support.types import Json


def digest_of(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def model_of(design: Design) -> Json:
    """The parts of a design that stay as they are while a study learns its knots and levels."""
    plan, formula = design.plan, design.plan.formula
    terms = [":".join(factor.name for factor in term) for term in formula.terms]
    return {
        "outcome": design.outcome,
        "terms": [*terms, *(factor.name for factor in (*formula.offsets, *formula.strata))],
        "columns": [*formula.outcome_columns, *design.columns, *plan.sampling_columns],
        **({"times": [factor.name for factor in formula.times]} if formula.times else {}),
        **{role: name for role in ("weights", "cluster") if (name := getattr(plan, role))},
    }


def subject_of(query: Query[Any]) -> Json:
    """For the audit log: the models or the columns that a request names."""
    if designs := query.models():
        return {"models": [model_of(Design.from_text(text)) for text in designs]}
    return {"columns": getattr(query, "columns", None)}


def loss_of(query: Query[Any]) -> str | None:
    loss = getattr(query, "loss", None)
    return None if loss is None else str(loss.to_json()["name"])


def scopes_of(site: Site, query: Query[Any]) -> list[str]:
    """A digest of each model in a request, with the very rows that it uses."""
    if (subject := query.other_subject()) is not None:
        return [digest_of(subject)]
    cohorts = query.all_cohorts
    scopes = [
        site.remember("cohort scope", one.text, partial(one.digest, site.table)) for one in cohorts
    ]
    return [*scopes, *(scope_of(site, text) for text in query.models())] or [""]


def scope_of(site: Site, text: str) -> str:
    def compute() -> str:
        design = Design.from_text(text)
        rows = design.cases(site.table).labelled()
        model, codes = model_of(design), site.table.codes
        for key in ("terms", "columns") if codes.patterns else ():
            # Which codes are common is known only in a run, so one approval covers them all.
            model[key] = list(dict.fromkeys("" if name in codes else name for name in model[key]))
        return digest_of([model, hashlib.sha256(rows.tobytes()).hexdigest()])

    return site.remember("scope", text, compute)


def private_scope(design: str, price: int) -> str:
    """A private study is approved at its cost, for whatever rows the table holds."""
    return digest_of([model_of(Design.from_text(design)), price // 10**6])


def grant(scope: str, queries: Iterable[Query[Any]], *, masked: bool) -> Json:
    """One part of an approval: what may be asked about one model."""
    queries = list(queries)
    return {
        "scope": scope,
        "masked": masked,
        "actions": sorted({query.action for query in queries}),
        "losses": sorted({loss for query in queries if (loss := loss_of(query))}),
        "permissions": sorted({name for query in queries for name in query.needs(masked=masked)}),
    }


def check_approved(
    site: Site, table: str, query: Query[Any], approvals: Iterable[Json], *, masked: bool
) -> None:
    current = [one for one in approvals if one["table"] == table]
    check_scopes(scopes_of(site, query) if current else [""], table, query, current, masked=masked)


def check_scopes(
    scopes: Iterable[str], table: str, query: Query[Any], approvals: Iterable[Json], *, masked: bool
) -> None:
    granted = [part for one in approvals if one["table"] == table for part in one["grants"]]
    for scope in scopes:
        asked = grant(scope, [query], masked=masked)
        if not any(_covers(part, asked) for part in granted):
            raise RefusalError(
                "its owner has not approved this study on its present table (policy.approval); "
                "send the study's file, which the owner approves with `dissd approve --study`"
            )


def _covers(granted: Json, asked: Json) -> bool:
    return all(
        set(value) <= set(granted[key]) if isinstance(value, list) else value == granted[key]
        for key, value in asked.items()
    )
