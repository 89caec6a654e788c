"""Whether the labelled rows are a fair sample, and what is said of rows without a proxy."""

import numpy as np
from scipy.special import ndtri

from dissd.data.design.proxy import proxy_layout
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.proxy.requests import Labelled, LabelledTotals
from dissd.strategy.fitted import Fit
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats
from dissd.support.wording import listed

_MANY_ROWS, _MANY_SHARE = 100, 0.5
"""Unlabelled rows are many from this number, and this share of the labelled ones."""
_LEVEL = 0.01
"""Half is spent on the fit's predictions, and half on all the columns together."""


def ask_labelled(problem: Problem, fit: Fit, *, optional: bool) -> Procedure[LabelledTotals | None]:
    query = Labelled(**problem.frame, beta=fit.beta, governed=problem.study.governed)
    return (yield from query.ask("comparing labelled rows with the rest", optional=optional))


def is_compared(options: Options) -> bool:
    """The paper's method takes unlabelled rows as its pool, and asks nothing more."""
    return options.method == "default"


def unused_rows(problem: Problem, fit: Fit) -> Procedure[list[Notice]]:
    """For a fit without proxies: one more exchange, if it has many unlabelled rows."""
    least = max(_MANY_ROWS, _MANY_SHARE * problem.rows)
    if problem.accounting["rows_unlabelled"] < least or not is_compared(problem.options):
        return []
    totals = yield from ask_labelled(problem, fit, optional=True)
    is_pool = problem.select == "sparse" and fit.settings.get("pool", {}).get("source") != "none"
    did = (
        "could only show which terms go together, which hardly narrows an interval"
        if is_pool
        else "changed no estimate and no interval"
    )
    text = (
        f"The many unlabelled rows {did}. If they have a stand-in for the outcome, such as a code "
        "or a model's guess, name it with --proxy in a linear, logistic or count model."
    )
    return [*(unfair_sample(problem, totals) if totals else ()), Notice(Code.UNLABELLED, text)]


def unfair_sample(problem: Problem, totals: LabelledTotals) -> list[Notice]:
    is_compared = totals.compared > 0.5
    z = np.abs(totals.differences) / np.sqrt(np.where(is_compared, totals.compared, np.inf))
    terms, proxies = problem.design.terms, [name for name, _ in proxy_layout(problem.design.plan)]
    by_term, by_proxy = z[1 : 1 + len(terms)], z[1 + len(terms) :]
    found = [
        listed(noun, names, 3)
        for noun, names in (
            ("proxy column", _beyond_chance(by_proxy, proxies, _LEVEL / 2)),
            ("term", _beyond_chance(by_term, list(terms), _LEVEL / (4 if proxies else 2))),
        )
        if names
    ]
    if not found and z[0] > -ndtri(_LEVEL / (8 if proxies else 4)):
        found = ["the outcome that the model predicts for them"]
    within = f" and strata of '{name}'" if (name := problem.options.labelled_by) else ""
    text = (
        f"Within sites{within}, labelled rows differ from the rest in {' and '.join(found)}. If "
        "they were chosen by anything but the model's terms, such as their codes, the estimates "
        "may be biased; name the strata by which they were chosen with --labelled-by."
    )
    return [Notice(Code.CHOSEN_LABELS, text)] if found else []


def _beyond_chance(z: Floats, names: list[str], level: float) -> list[str]:
    """By Bonferroni's rule, the clearest first."""
    critical = -ndtri(level / 2 / max(len(set(names)), 1))
    return list(
        dict.fromkeys(names[k] for k in np.argsort(-z.round(6), kind="stable") if z[k] > critical)
    )
