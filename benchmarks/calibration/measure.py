"""One method on one simulated study, reduced to counts."""

import dataclasses
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import dissd
from dissd.numerics.wald import adjusted
from dissd.strategy.problem import Problem

LEVEL = 0.05


def fit_dissd(study, loss, **options):
    """The table of the slopes, if there is a valid answer, and facts about the run."""
    study = study.merged()
    options = {"select": "sparse"} | study.options | study.sampling_options | options
    try:
        with warnings.catch_warnings(action="ignore"):
            result = dissd.fit(study.sites, loss=loss, unlabelled=study.unlabelled, **options)
    except dissd.NoAnswerError as error:
        return None, {"warnings": [str(error)]}
    facts = {"warnings": result.warnings, "rounds": result.rounds}
    facts["working"] = result.settings.get("working_set")
    names = [f"x{term}" for term in range(len(study.truth))]
    terms = pd.DataFrame(result.to_dict()["terms"]).set_index("name")
    selective = terms.reindex(columns=["selective_low", "selective_high"])
    return (result.table.join(selective).loc[names] if result.valid else None), facts


def _no_site_shares(problem, usable):
    yield from ()


def fit_under_policy(study, loss, limit):
    """As if the sites' policies gave no rows of Ω̂, and allowed `limit` Hessian columns."""
    with (
        mock.patch("dissd.strategy.prepare.pool._at_sites", _no_site_shares),
        mock.patch.object(Problem, "working_limit", limit or len(study.truth) + 1),
    ):
        return fit_dissd(dataclasses.replace(study, unlabelled=None), loss)


def fit_lasso(study, loss):
    """scikit-learn's five-fold cross-validated lasso on the pooled rows."""
    from sklearn.linear_model import LassoCV

    with warnings.catch_warnings(action="ignore"):
        smallest = 1e-2 if len(study.y) < len(study.truth) else 1e-3
        lasso = LassoCV(cv=5, alphas=30, eps=smallest, tol=1e-3).fit(study.x, study.y)
    return pd.DataFrame({"coefficient": lasso.coef_, "selected": lasso.coef_ != 0}), {}


def fit_hidimstat(study, loss):
    """hidimstat's desparsified lasso on the pooled rows, with its default settings."""
    from hidimstat import DesparsifiedLasso

    with warnings.catch_warnings(action="ignore"):
        model = DesparsifiedLasso(random_state=0).fit(study.x, study.y)
        model.importance()
    bounds = {"ci_low": model.confidence_bound_min_, "ci_high": model.confidence_bound_max_}
    return pd.DataFrame(bounds), {}


METHODS = {
    "default": fit_dissd,
    "paper": partial(fit_dissd, method="paper"),
    "no-pool": partial(fit_under_policy, limit=None),
    "limit-66": partial(fit_under_policy, limit=66),
    "limit-33": partial(fit_under_policy, limit=33),
    "lasso": fit_lasso,
    "hidimstat": fit_hidimstat,
}


def measure(method, study, loss):
    table, facts = METHODS[method](study, loss)
    if table is None:
        return facts | {"valid": False}
    figures = facts | {"valid": True}
    if "coefficient" in table:
        figures |= _errors(table, study)
    if "ci_low" in table:
        figures |= coverage(table, study.truth)
    if "p_value" in table:
        figures |= _discoveries(table, study.truth != 0)
    return figures


def coverage(table, truth):
    """For each kind of term, how many intervals hold the truth and how many there are."""
    given, real = table["ci_low"].notna().to_numpy(), truth != 0
    covered = ((table["ci_low"] <= truth) & (truth <= table["ci_high"])).to_numpy()
    kinds = {"zero": ~real, "nonzero": real}
    if "selected" in table:
        kinds["selected"] = table["selected"].to_numpy()
    figures = {"width": float((table["ci_high"] - table["ci_low"]).median())}
    for kind, chosen in kinds.items():
        figures[f"{kind}_covered"] = int((covered & chosen).sum())
        figures[f"{kind}_terms"] = int((given & chosen).sum())
    if "selective_low" in table:
        low, high = table["selective_low"], table["selective_high"]
        figures["selective_covered"] = int(((low <= truth) & (truth <= high)).sum())
        figures["selective_terms"] = int(low.notna().sum())
        figures["selective_widening"] = float(
            ((high - low) / (table["ci_high"] - table["ci_low"])).sum()
        )
    return figures


def _errors(table, study):
    error = table["coefficient"].to_numpy() - study.truth
    selected = table["selected"].to_numpy()
    return {
        "error": float(np.linalg.norm(error)),
        "prediction_error": float(np.var(study.x @ error)),
        "true_selected": int((selected & (study.truth != 0)).sum()),
        "false_selected": int((selected & (study.truth == 0)).sum()),
    }


def _discoveries(table, real):
    holm = table["p_adjusted"].to_numpy() <= LEVEL
    bh = adjusted(table["p_value"].to_numpy(), "bh") <= LEVEL
    rejected, is_up = table["p_value"].to_numpy() < LEVEL, table["estimate"].to_numpy() > 0
    return {
        "null_above": int((rejected & ~real & is_up).sum()),
        "null_below": int((rejected & ~real & ~is_up).sum()),
        "power": float(rejected[real].mean()),
        "holm_error": float((holm & ~real).any()),
        "holm_power": float(holm[real].mean()),
        "bh_error": float((bh & ~real).sum() / max(bh.sum(), 1)),
        "bh_power": float(bh[real].mean()),
    }
