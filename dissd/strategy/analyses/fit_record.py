"""The result's record, in format 1."""

import json
from collections import defaultdict

import numpy as np

from dissd import __version__
from dissd.numerics.wald import COLUMNS, adjusted, numbers, wald, wald_row
from dissd.results.record import FORMAT, site_term
from dissd.strategy.analyses.level_counts import level_counts
from dissd.strategy.fitted import Fit, Inference
from dissd.strategy.inference.rubin import fraction_missing
from dissd.strategy.methods.bandwidths import resolved_widths
from dissd.strategy.prepare.scaling import site_dropped
from dissd.strategy.problem import Problem
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Floats, Json
from dissd.support.wording import listed, sentence

_NO_NUMBERS: Json = dict.fromkeys((*COLUMNS, "p_adjusted"))


def result_record(problem: Problem, fit: Fit, notices: list[Notice]) -> Json:
    options, design, study = problem.options, problem.design, problem.study
    notices = [
        Notice(code, sentence(text)) for code, text in [*notices, *filter(None, [fit.failure])]
    ]
    if (inference := fit.inference) is None:
        terms, quality = _terms_without_answer(problem, fit.status), {}
    else:
        problem = _ruling_out_certainties(problem, inference)
        notices += coded(Code.NO_ESTIMATE, _unestimated(problem))
        terms = _terms(problem, fit, inference) + _site_terms(problem, inference)
        quality = _quality(problem, fit, inference)
    select = "grouped" if problem.hierarchy else problem.select
    resolved: Json = {"select": select, "event": design.event, "outcome": design.outcome}
    resolved |= fit.settings | resolved_widths(problem, fit.loss)
    resolved |= problem.family.outcome_settings(is_binary=problem.has_binary_outcome)
    counts = {"events": problem.events, "clusters": problem.patients}
    named = [*design.plan.formula.outcome_columns, *design.columns]
    captions = study.codebook.captions(named) if study.codebook else {}
    return {
        "format": FORMAT,
        "status": fit.status,
        "loss": options.loss,
        "method": options.method,
        "select": problem.select,
        "se": options.se,
        "adjust": options.adjust,
        "n": problem.rows,
        **{key: count for key, count in counts.items() if count is not None},
        **({"least_cell": problem.least_cell} if problem.least_cell > 1 else {}),
        **level_counts(problem),
        **quality,
        **({"imputation": fit.imputation} if fit.imputation else {}),
        "warnings": [notice.text for notice in notices],
        "notices": [{"code": code.value, "text": text} for code, text in notices],
        "settings": options.to_json() | resolved | study.settings,
        "version": __version__,
        "accounting": problem.accounting,
        "sites": [_site(problem, name) for name in sorted(study.sites)],
        "terms": terms,
        **({"captions": captions} if captions else {}),
        "design": json.loads(design.text),
        "history": list(fit.history),
        "path": [_nonzero(problem, problem.coefficients(beta)) for beta in _path(fit)],
    }


def with_notices(record: Json, notices: list[Notice]) -> Json:
    more = [{"code": code.value, "text": sentence(text)} for code, text in notices]
    warnings = [*record["warnings"], *(notice["text"] for notice in more)]
    return record | {"warnings": warnings, "notices": record["notices"] + more}


def _standard_errors(problem: Problem, inference: Inference) -> Floats:
    """In the user's units."""
    se = inference.se * problem.units
    se[: problem.first_slope] = inference.intercept_se
    return se


def _ruling_out_certainties(problem: Problem, inference: Inference) -> Problem:
    """A standard error of zero is no estimate."""
    certain = np.flatnonzero(~(_standard_errors(problem, inference) > 0) & problem.usable)
    reason = "the rows show no variation from which to judge it"
    return problem.ruling_out(dict.fromkeys(certain.tolist(), reason))


def _terms(problem: Problem, fit: Fit, inference: Inference) -> list[Json]:
    options, first = problem.options, problem.first_slope
    selected = np.zeros(problem.term_count, bool)
    selected[fit.support] = True
    estimate = problem.coefficients(np.where(selected, inference.estimate, 0.0))
    estimate[first:] = (inference.estimate * problem.units)[first:]
    se = _standard_errors(problem, inference)
    is_pooled_fit = problem.select == "all" and options.method == "default"
    coefficient = np.where(
        selected, estimate if is_pooled_fit else problem.coefficients(fit.beta), 0
    )
    estimate[~problem.usable] = se[~problem.usable] = np.nan

    table = wald(estimate, se, inference.df, options.confidence)
    p_values = table["p_value"]
    extras = {term: keys for term, keys in inference.extras.items() if term not in problem.reasons}
    for term, keys in extras.items():
        p_values[term] = keys.get("p_value", p_values[term])
    family = np.arange(first, problem.term_count)
    if problem.exposure:
        family = np.delete(family, problem.exposure.terms)
    table["p_adjusted"] = p_values.copy()
    table["p_adjusted"][family] = adjusted(p_values[family], options.adjust)
    columns = {
        "name": problem.names,
        **{name: numbers(values) for name, values in table.items()},
        "selected": selected.tolist(),
        "coefficient": coefficient.tolist(),
    }
    if options.impute:
        share = inference.missing_share
        fraction = 0 * se if share is None else fraction_missing(share, inference.df) + 0 * se
        columns["fraction_missing"] = numbers(fraction)
    terms = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for position, keys in extras.items():
        terms[position] |= keys
    for position, reason in problem.reasons.items():
        terms[position]["reason"] = reason
    return terms


def _terms_without_answer(problem: Problem, status: str) -> list[Json]:
    """A failed fit shows no numbers, since they would look like an answer."""
    general = f"the fit has no valid answer ({status})"
    return [
        _empty_term(name, problem.reasons.get(position, general))
        for position, name in enumerate(problem.names)
    ]


def _empty_term(name: str, reason: str) -> Json:
    return {"name": name, **_NO_NUMBERS, "selected": False, "coefficient": None, "reason": reason}


def _site_terms(problem: Problem, inference: Inference) -> list[Json]:
    if not problem.options.site_intercepts:
        return []
    terms = []
    for site in sorted(problem.study.sites):
        if site not in inference.site_intercepts:
            why = _why_no_intercept(problem.site_info[site] if problem.least_cell <= 1 else {})
            terms.append(_empty_term(site_term(site), why))
            continue
        estimate, se = inference.site_intercepts[site]
        df = (
            problem.residual_df(len(inference.joint)) if np.isfinite(inference.df).any() else np.inf
        )
        row = wald_row(estimate, se, df, problem.options.confidence)
        row |= {"p_adjusted": row["p_value"], "selected": True, "coefficient": estimate}
        if row["se"] is None:
            row["reason"] = "one site's rows cannot give this kind of standard error"
        terms.append({"name": site_term(site), **row})
    return terms


def _why_no_intercept(info: Json) -> str:
    if info.get("rows_used") == 0:
        return "the site has no complete rows"
    if info.get("informs_slopes") is False:
        return "it is infinite, as the site has no events or only events"
    return "the site withholds it"


def _quality(problem: Problem, fit: Fit, inference: Inference) -> Json:
    quality: Json = {"df_resid": problem.residual_df(len(fit.support))}
    if random := fit.model.random:
        sd = random.sd * np.sqrt(random.dispersion)
        quality["site_sd"] = float(round(sd, 4) and sd) * problem.outcome_spread
    elif problem.family.has_likelihood and problem.names:
        quality["deviance"] = 2 * inference.totals.loss * problem.outcome_spread**2
    return quality


def _unestimated(problem: Problem) -> list[str]:
    by_reason = defaultdict(list)
    for position, reason in sorted(problem.reasons.items()):
        by_reason[reason].append(problem.names[position])
    warnings = [
        f"No estimate for {listed('term', names)}: {'for each, ' * (len(names) > 1)}{reason}."
        for reason, names in by_reason.items()
    ]
    if len(warnings) > 12:
        warnings[12:] = ["More terms have no estimate; the table gives the reason for each."]
    return warnings


def _site(problem: Problem, name: str) -> Json:
    info = problem.site_info[name]
    counts = {key: info.get(key) for key in ("rows", "rows_used", "rows_unlabelled")}
    return {"name": name, **counts, "dropped": site_dropped(problem.design, info)}


def _path(fit: Fit) -> tuple[Floats, ...]:
    """The paper's steps, or the last iterate under separation, which can still classify."""
    return fit.path or ((fit.beta,) if fit.status == "separated" else ())


def _nonzero(problem: Problem, coefficients: Floats) -> dict[str, float | None]:
    at = np.flatnonzero(coefficients)
    return dict(zip((problem.names[k] for k in at), numbers(coefficients[at]), strict=True))
