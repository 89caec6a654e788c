"""A paragraph for a paper's methods section, made from what the fit really did."""

from collections.abc import Iterator

from dissd.results.report import digits, sections
from dissd.results.report.counts import dropped_rows
from dissd.results.report.findings import Findings
from dissd.support.wording import counted, listed, quoted, shorten

CITATION = "Tu J, Liu W, Mao X, Xu M. Distributed Semi-Supervised Sparse Statistical Inference."

_MOST_SIZES = 6
_ONE_MACHINE = "All sites' rows were on one machine, where the sites ran"
_RUNTIMES = {
    "local": f"{_ONE_MACHINE} in one process.",
    "grpc": f"{_ONE_MACHINE} as separate processes.",
    "simulation": f"{_ONE_MACHINE} in Flower's simulation engine.",
    "serve": "Each site ran its own client and kept its own rows.",
    "flower": "The sites ran as nodes of a Flower federation.",
}
_STARTS = {
    "local": "the master site's ℓ1-penalised fit",
    "random": "a random start",
    "proximal": "a proximal-gradient start",
}


def paragraph(found: Findings) -> str:
    parts = (_model, _rows, _selection, _inference, _comparisons, _sections, _federation)
    return " ".join(sentence for part in parts for sentence in part(found))


def _model(found: Findings) -> Iterator[str]:
    settings, design, family = found.settings, found.model.design, found.model.family
    kind = family.title(settings)
    is_named = design.event is not None and design.plan.formula.outcome.column is not None
    event = f", with '{design.event}' as the event," if is_named else ""
    terms = counted(len(found.slopes), "candidate term" if found.is_sparse else "term")
    terms = terms if found.slopes else "only an intercept" if family.has_intercept else "no terms"
    yield (
        f"We fitted a {kind} of '{design.outcome}'{event} to "
        f"{'about ' * found.is_private}{counted(found.record['n'], 'row')} from {_sites(found)}, "
        f"with {terms}."
    )
    if formula := settings.get("formula"):
        yield f"The formula was {shorten(formula, 400)}."
    yield from family.methods(settings, digits.number)
    if found.model.has_site_intercepts:
        yield "Each site had its own intercept, so slopes rest on comparisons within sites."
    elif not design.intercept:
        yield "The model had no intercept."
    if settings.get("random_intercepts"):
        yield "Each site had a normal random intercept, fitted by maximum likelihood."
    if weights := settings.get("weights"):
        yield f"Rows were weighted by '{weights}'."
    if settings.get("firth"):
        yield "The likelihood had Firth's penalty."


def _sites(found: Findings) -> str:
    """Such as `3 of 4 sites (297, 1 and 1 rows)`, as far as the sites told their counts."""
    counts = [site["rows_used"] for site in found.record["sites"]]
    if None in counts or len(counts) == 1:
        return counted(len(counts), "site")
    *larger, least = used = sorted(filter(None, counts), reverse=True) or [0]
    sites = f"{len(used):,} of " * (len(used) < len(counts)) + counted(len(counts), "site")
    if not larger:
        return sites
    if len(used) > _MOST_SIZES:
        return f"{sites} ({least:,} to {larger[0]:,} rows each)"
    return f"{sites} ({', '.join(f'{n:,}' for n in larger)} and {least:,} rows)"


def _rows(found: Findings) -> Iterator[str]:
    totals = found.record["accounting"]
    kind = "" if "imputation" in found.record else "The analysis used complete cases: "
    if (dropped := dropped_rows(totals)) and totals["rows"]:
        yield (
            f"{kind}{dropped:,} of {counted(totals['rows'], 'row')} "
            f"({dropped / totals['rows']:.1%}) lacked a covariate and were left out."
        )
    elif totals["dropped"]:
        yield f"{kind}{'some' if kind else 'Some'} rows lacked a covariate and were left out."
    noun = "row" if "imputation" in found.record else "otherwise complete row"
    if (unlabelled := totals["rows_unlabelled"]) != 0:
        rows = f"some {noun}s" if unlabelled is None else counted(unlabelled, noun)
        yield f"The outcome was missing in {rows}."


def _selection(found: Findings) -> Iterator[str]:
    settings, is_paper = found.settings, found.record["method"] == "paper"
    if is_paper:
        start = _STARTS.get(settings.get("start", ""), "its starting value")
        steps = counted(settings["steps"], "debiasing step")
        yield f"We ran {steps} of the DISSD algorithm of Tu, Liu, Mao and Xu, from {start}."
    elif found.is_grouped:
        yield (
            "Terms were selected by repeated thresholding, following the DISSD algorithm of Tu, "
            "Liu, Mao and Xu, with a joint test for the columns of each factor or spline, and with "
            "main effects kept under their interactions. No main effect was adjusted for an "
            "interaction that was left out."
        )
    elif found.is_sparse and found.is_private:
        yield (
            "All terms were screened twice along a public pool's precision matrix, after the DISSD "
            "algorithm of Tu, Liu, Mao and Xu; a working set was fitted, and then thresholded."
        )
    elif found.is_sparse and "elastic_net" not in found.record:
        yield (
            "Terms were selected by repeated debiasing and thresholding, following the DISSD "
            "algorithm of Tu, Liu, Mao and Xu, with exact Hessian columns for a working set; the "
            "final coefficients were shrunk to allow for doubt over the choice of terms."
        )
    if is_penalised := any(n["code"] == "penalised" for n in found.record.get("notices", [])):
        yield "Terms that separated the outcome had a log-F(1, 1) penalty."
    if not found.is_sparse:
        same = (
            ""
            if is_paper or settings.get("impute") or found.is_private
            else ", so the estimates are those of a fit to the pooled rows"
        )
        if not (is_penalised or settings.get("firth")):
            yield f"There was no selection or penalty{same}."
    yield from _pool(found)
    if found.is_sparse and settings["keep"]:
        yield f"The {listed('term', settings['keep'], 20)} stayed in the model by design."
    if found.is_sparse and found.valid:
        yield (
            f"The sparse model has {counted(found.selected, 'term')}; we report debiased "
            "estimates, which are computed for selected and unselected terms alike."
        )


def _pool(found: Findings) -> Iterator[str]:
    pool = found.settings.get("pool") or {}
    rows, sites = pool.get("rows"), pool.get("sites") or []
    if pool.get("source") == "coordinator":
        where = f"{counted(rows, 'covariate row') if rows else 'covariate rows'} at the coordinator"
    elif sites:
        where = f"the covariates at {listed('site', sites, 4)}"
    else:
        return
    penalty = pool.get("penalty")
    detail = "" if penalty is None else f" (λ = {digits.number(penalty)})"
    yield f"The precision matrix was estimated by SCIO{detail} from {where}."


def _inference(found: Findings) -> Iterator[str]:
    if not found.valid:
        yield f"The fit found no valid answer ({found.record['status']})."
        return
    if not (found.slopes or found.model.intercept):
        return
    ratios = f"{found.ratio.lower()}s" if found.ratio else "coefficients"
    yield (
        f"We give {ratios} with {found.level} Wald confidence intervals and two-sided p-values, "
        f"from {found.errors}."
    )
    if rare := sum("interval" in term for term in found.slopes):
        yield (
            f"For {counted(rare, 'term')} with a skewed estimate, these were instead mid-p "
            "values and intervals from a saddlepoint approximation."
        )
    if any("selective_low" in term for term in found.slopes):
        yield "Selected terms have a second interval, conditional on their passing the threshold."
    if found.in_family > 1 and found.adjustment:
        yield f"P-values were adjusted by {found.adjustment} over {found.in_family:,} terms."


def _comparisons(found: Findings) -> Iterator[str]:
    record = found.record
    if tests := [test["name"] for test in record.get("tests", [])]:
        yield f"We tested {quoted(tests, 20)} by joint Wald tests, without adjustment."
    if contrasts := record.get("contrasts"):
        yield f"We estimated {counted(len(contrasts), 'linear contrast')}, without adjustment."
    if record.get("by_site"):
        yield (
            "We also estimated each term at each site alone, and assessed heterogeneity by "
            "Cochran's Q and I²."
        )
    if record.get("leave_one_out"):
        yield "The model was refitted with each site left out in turn."


def _sections(found: Findings) -> Iterator[str]:
    for section in sections.built([*sections.BEFORE_ESTIMATES, *sections.AFTER_ESTIMATES], found):
        yield from section.methods


def _federation(found: Findings) -> Iterator[str]:
    yield (
        f"The fit was computed from sums over each site's rows, in "
        f"{counted(found.record['rounds'], 'round')}, by dissd {found.record['version']} on Flower."
    )
    if found.settings.get("secure_sums"):
        yield "Sums were masked by secure aggregation, so the coordinator read only their totals."
    if runtime := _RUNTIMES.get(found.settings.get("runtime", "")):
        yield runtime
