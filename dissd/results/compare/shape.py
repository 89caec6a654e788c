"""The shape of `comparison.json`, which may be damaged or a stranger's."""

from dissd.families import FAMILIES
from dissd.results import schema
from dissd.results.compare.record import EFFECT_KEYS, MEANS
from dissd.results.compare.wording import CHECKS, ESTIMATORS, POPULATIONS
from dissd.support.errors import InputError
from dissd.support.types import Json

_NUMBER, _COUNT = schema.nullable(float), schema.nullable(int)
_EFFECT = {
    "outcome": str,
    "estimator": ESTIMATORS.keys(),
    "measure": ("difference", "log_ratio", "log_hazard_ratio"),
    **dict.fromkeys(EFFECT_KEYS[3:], _NUMBER),
    **{f"calibrated_{key}?": float for key in EFFECT_KEYS[3:]},
}
_ARM = {
    "level": str,
    "n": int,
    "effective_n": float,
    "preference": [{"n": _COUNT}],
    "events?": _COUNT,
    "means?": {f"{name}?": _NUMBER for name in ESTIMATORS},
}
_TERM = {"term": str, "factor": str, "columns": [str], "is_share": bool}
_CURVE = {key: [_NUMBER] for key in ("survival", "ci_low", "ci_high")}
_MODEL = {"model": str, "terms": int}
_SHAPE = {
    **dict.fromkeys(("version", "outcome", "treatment"), str),
    **dict.fromkeys(("event", "time"), schema.nullable(str)),
    **dict.fromkeys(("is_rate", "blinded"), bool),
    **dict.fromkeys(("n", "least_cell"), int),
    **{key: [str] for key in ("imputed", "warnings")},
    "loss": FAMILIES.keys(),
    "left_out": dict.fromkeys(("of", "without_outcome", "one_arm"), _COUNT) | {"gaps": {}},
    "groups": [_ARM],
    "propensity_model": _MODEL,
    "outcome_model?": _MODEL,
    "effects": [_EFFECT],
    "balance": [_TERM | dict.fromkeys(("before", "after", *MEANS), _NUMBER)],
    "diagnostics": [{"name": CHECKS.keys(), "value": _NUMBER, "limit": float, "passed": bool}],
    "negative_controls?": {
        "effects": [_EFFECT | dict.fromkeys((*EFFECT_KEYS[3:], "unit"), float)],
        "null": schema.nullable({"mean": float, "sd": float}),
    },
    "e_value?": {"estimator": ESTIMATORS.keys(), "estimate": float, "interval": float},
    "curves?": {"times": [float], "curves": [_CURVE | {"at_risk": [int], "events": [int]}]},
    "captions": schema.CAPTIONS,
    "settings": {
        "estimand": POPULATIONS.keys(),
        "confidence": float,
        **dict.fromkeys(("site_intercepts", "secure_sums"), bool),
    },
    "sites": [{"name": str}],
    "exchanges?": schema.EXCHANGES,
}


def check_comparison(record: Json) -> None:
    schema.check_shape(record, _SHAPE, "")
    schema.check_shape(list(record["left_out"]["gaps"].values()), [_COUNT], "left_out.gaps")
    has_arms = len(record["groups"]) == 2 and all(
        a["n"] and a["preference"] for a in record["groups"]
    )
    if not has_arms or [row["name"] for row in record["diagnostics"]][:3] != list(CHECKS)[:3]:
        raise InputError("it is damaged, as it lacks an arm or a diagnostic; run the study again")
