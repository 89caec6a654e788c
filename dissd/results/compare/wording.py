"""What a comparison's report calls things, and its methods paragraph."""

from collections.abc import Iterator

from dissd.families import FAMILIES
from dissd.results.report import digits
from dissd.results.report.captions import caption
from dissd.support.types import Json
from dissd.support.wording import counted

ESTIMATORS = {"crude": "Crude", "weighted": "Weighted", "doubly_robust": "Doubly robust"}
CHECKS = {
    "balance": "Largest standardised difference",
    "equipoise": "Patients in equipoise",
    "detectable_ratio": "Smallest detectable ratio",
    "systematic_error": "Expected systematic error",
}
POPULATIONS = {
    "overlap": "patients who could have had either treatment",
    "ate": "all patients",
    "att": "the treated",
}
_WEIGHTS = {
    "overlap": "overlap weights",
    "ate": "inverse probabilities of treatment",
    "att": "the odds of treatment, in the untreated",
}


def title(record: Json) -> str:
    treatment, outcome = (caption(record, record[key]) for key in ("treatment", "outcome"))
    untreated, treated = (arm["level"] for arm in record["groups"])
    return f"Effect of {treatment} ({treated} against {untreated}) on {outcome}"


def arm_name(record: Json, arm: Json) -> str:
    """A bare 0 or 1 would read as a number."""
    level = str(arm["level"])
    return f"{record['treatment']} = {level}" if len(level) < 2 or level.isdigit() else level


def is_risk(record: Json) -> bool:
    family = FAMILIES[record["loss"]]
    return family.has_follow_up or family.prediction_name({}, has_offset=False) == "risk"


def measure_name(record: Json, measure: str) -> str:
    what = "Risk" if is_risk(record) else "Rate" if record["is_rate"] else "Mean"
    names = {"difference": f"{what} difference", "log_ratio": f"{what} ratio"}
    return names.get(measure, "Hazard ratio")


def failed(record: Json) -> list[str]:
    return [CHECKS[row["name"]].lower() for row in record["diagnostics"] if not row["passed"]]


def verdict(record: Json) -> str:
    if not (names := failed(record)):
        return "Every diagnostic passed before the effects were asked for."
    which = f"{counted(len(names), 'diagnostic')} failed ({'; '.join(names)})"
    if record["blinded"]:
        return f"The effects were not asked for, since {which}. --unblind would give them."
    return f"{which}. The effects were unblinded all the same, and may be biased."


def methods(record: Json) -> str:
    return " ".join(_sentences(record))


def _sentences(record: Json) -> Iterator[str]:
    settings, sites = record["settings"], counted(len(record["sites"]), "site")
    masked = ", masked so that only their totals could be read" * settings["secure_sums"]
    yield (
        f"We compared the treatments in {counted(record['n'], 'row')} at {sites} with dissd "
        f"{record['version']}. The sites shared sums{masked}; no patient's record or weight left."
    )
    own = " and an intercept for each site" * settings["site_intercepts"]
    candidates = counted(len(record["balance"]), "term")
    if (model := record["propensity_model"])["model"] == "all terms":
        candidates = counted(model["terms"], "term")
        yield f"The propensity score came from one logistic regression on {candidates}{own}."
    else:
        yield (
            f"The propensity score came from one logistic elastic net on {candidates}{own}. Its "
            f"penalty was chosen for balance, without the outcome, and kept {model['terms']:,}. "
            "The weights were then lowered, and cut at zero, until none of the crude imbalance was "
            "left in its own direction."
        )
    weights, population = _WEIGHTS[settings["estimand"]], POPULATIONS[settings["estimand"]]
    yield f"Patients were weighted by {weights}, for the effect in {population}."
    if record["imputed"]:
        yield (
            f"Gaps in {counted(len(record['imputed']), 'confounder')} were imputed "
            f"{settings['impute']} times. The models were fitted to all imputations together, "
            "weights were formed within each, and variances were combined by Rubin's rules."
        )
    limits = {row["name"]: row["limit"] for row in record["diagnostics"]}
    yield (
        f"Before estimating any effect we required that no standardised difference significantly "
        f"exceed {limits['balance']:g}, that {digits.percent(limits['equipoise'])} of patients "
        "have a preference score from 0.3 to 0.7, and that the ratio detectable with 80% power be "
        f"at most {limits['detectable_ratio']:g}."
    )
    if controls := record.get("negative_controls"):
        used = counted(len(controls["effects"]), "negative control")
        yield (
            f"A normal empirical null was fitted to {used}, and its expected absolute error had "
            f"to be at most {limits['systematic_error']:g}."
        )
    yield verdict(record).removesuffix(" --unblind would give them.")
    if not record["blinded"]:
        yield from _of_effects(record)


def _of_effects(record: Json) -> Iterator[str]:
    models = [record["propensity_model"], record.get("outcome_model")]
    if models[1] is None:
        yield "Hazard ratios came from a Cox model of the treatment alone, stratified by site."
    else:
        kind = "regression" if models[1]["model"] == "all terms" else "cross-fitted elastic net"
        yield (
            f"The doubly robust estimate augments the weighted one with a {record['loss']} {kind} "
            "of the outcome on the treatment and the same terms."
        )
    by = ", clustered by patient" * bool(record["settings"].get("cluster"))
    has_net = any(model and model["model"] != "all terms" for model in models)
    yield (
        f"Standard errors came from the sandwich of the stacked estimating equations{by}"
        + (", with an elastic net's slopes taken as given." if has_net else ".")
    )
    yield "Intervals used t distributions with Satterthwaite's degrees of freedom."
    if any("calibrated_se" in effect for effect in record["effects"]):
        yield "Calibrated intervals allow for the empirical null's mean and spread."
