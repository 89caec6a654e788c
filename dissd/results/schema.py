"""The shape of `result.json`, and reading one that may be damaged or a stranger's."""

import json
import os
import sys
from collections.abc import Callable, KeysView
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dissd.data.read.sources import file_contents
from dissd.protocol.options import CHOICES
from dissd.results.model import Model
from dissd.results.record import FORMAT, VALID
from dissd.results.survival import is_consistent
from dissd.support.errors import InputError
from dissd.support.types import Json
from dissd.support.wording import shorten
from dissd.validation.figures import ENDS, MEASURES

_STATUSES = (*VALID, "diverged", "max_rounds", "separated", "pool_mismatch")


@dataclass(frozen=True)
class _Nullable:
    shape: Any


@dataclass(frozen=True)
class _Keyed:
    """An object with any keys, whose values all have one shape."""

    shape: Any


# A shape is a type, a tuple of allowed words, a list of one shape, or an object's keys. A key that
# ends in ? may be absent. Keys that are not listed pass, so that format 1 can grow.
_NUMBER, _COUNT = _Nullable(float), _Nullable(int)
_REASON = {"reason?": str}
_WALD = dict.fromkeys(("estimate", "se", "ci_low", "ci_high", "p_value"), _NUMBER) | _REASON
_OWN_FIT = {"term": str, "site": str, **_WALD, "rows?": _COUNT, "weight?": _NUMBER}
ARM = {"level": str, "rows": int, "events": _COUNT}
_EXTRAS = {
    "interval?": str,
    "fraction_missing?": _NUMBER,
    "imbalance?": float,
    **{f"{key}_labelled_only?": _NUMBER for key in ("estimate", "se", "ci_low", "ci_high")},
    **dict.fromkeys(("carriers?", "events?"), int),
    **dict.fromkeys(("selective_low?", "selective_high?"), float),
}
_CURVE = {
    "levels": [str],
    **{key: [int] for key in ("at_risk", "events")},
    **{key: [_NUMBER] for key in ("se", "ci_low", "ci_high")},
}
_INTERVAL = dict.fromkeys(("estimate", "ci_low", "ci_high"), _NUMBER)
_SURVIVAL = _CURVE | {
    "survival": [_NUMBER],
    "median?": _INTERVAL,
    "restricted_mean?": {**_INTERVAL, "se": _NUMBER},
    "restricted_mean_difference?": _WALD,
}
_INCIDENCE = _CURVE | {"cause": str, "incidence": [_NUMBER]}
RIVALS = {"slopes": [float], "centre": float}
_POINT = {"n": int} | dict.fromkeys(("expected", *(f"observed{end}" for end in ENDS)), _NUMBER)
VALIDATION = {
    "site": _Nullable(str),
    "n": _COUNT,
    "events": _COUNT,
    **{f"{name}{end}?": _NUMBER for name in MEASURES for end in ENDS},
    "calibration?": [_POINT],
    "net_benefit?": [
        dict.fromkeys(("threshold", "model", "treat_all", "sensitivity", "specificity"), float)
        | dict.fromkeys(("ppv", "npv"), float)
    ],
    "between_sites?": _Keyed(
        {"sites": int} | dict.fromkeys(("least", "most", "sd", "low", "high"), float)
    ),
    "sites?": int,
    "horizon?": float,
}
_EFFECT = {"name": str, **_WALD}
_TEST = {"statistic": _NUMBER, "df": int, "p_value": _NUMBER, **_REASON}
CAPTIONS = _Keyed({"label": str, "unit": str})
EXCHANGES = [
    {
        "action": str,
        "purpose?": str,
        "sites?": _Nullable([str]),
        "sums?": _Keyed([int]),
        "not_sums?": [str],
    }
]
_RECORD = {
    "status": _STATUSES,
    **{key: CHOICES[key] for key in ("loss", "method", "se", "adjust")},
    "select": ("sparse", "all"),
    "n": int,
    "rounds": int,
    "events?": int,
    "clusters?": int,
    "least_cell?": int,
    "site_sd?": float,
    "shape?": {"estimate": float, "se": _NUMBER},
    "site_variation?": {"noise": float, "ci_low?": float, "ci_high?": _NUMBER},
    "site_effects?": [
        {
            "site": str,
            "rows": _COUNT,
            **dict.fromkeys(("observed", "expected", "variance"), _NUMBER),
            "effect?": _NUMBER,
        }
    ],
    "imputation?": {
        "imputations": int,
        "sweeps": int,
        "settled": bool,
        "columns": [
            {"name": str, "gaps": _COUNT, "share": _NUMBER, "model": str, "predictors": [str]}
        ],
        "equations?": {"structure": str, "numbers": [float]},
    },
    "survival?": {
        "time_at_risk": float,
        "centre": float,
        "proportional_hazards?": [
            {
                "term": _Nullable(str),
                "columns?": [str],
                "statistic": _NUMBER,
                "df": int,
                "p_value": _NUMBER,
                **_REASON,
            }
        ],
        "kaplan_meier?": {"by": [str], "times": [float], "curves": [_SURVIVAL], "horizon?": float},
        "cumulative_incidence?": {"by": [str], "times": [float], "curves": [_INCIDENCE]},
        "log_rank?": _TEST,
        "censors_other_causes?": bool,
        "baseline?": {
            "by": [str],
            "times": [float],
            "strata": [
                {"levels": [str], "cumulative_hazard": [_NUMBER], "rival_hazard?": [_NUMBER]}
            ],
            "rivals?": RIVALS,
        },
    },
    "privacy?": {
        **dict.fromkeys(("epsilon", "delta", "rho", "rows_noise", "noise_share"), float),
        "honest_sites": int,
        "residual_cap": _NUMBER,
        "releases": [{"release": str, **dict.fromkeys(("rho", "sensitivity", "noise"), float)}],
    },
    "version": str,
    "warnings": [str],
    "notices?": [{"code": str, "text": str}],
    "settings": {
        "confidence": float,
        "site_intercepts": bool,
        "steps": int,
        "keep": [str],
        "site_column?": _Nullable(str),
        "runtime?": str,
        "start?": str,
        "competing?": _Nullable(CHOICES["competing"]),
        **dict.fromkeys(("formula?", "weights?", "cluster?"), _Nullable(str)),
        "pool?": {"rows?": _COUNT, "sites?": [str], "penalty?": _NUMBER},
        "reading?": {"missing?": [str]},
        **dict.fromkeys(("quantile", "delta", "bandwidth", "penalty"), _NUMBER),
    },
    "accounting": {
        "rows": _COUNT,
        "rows_used": int,
        "rows_unlabelled": _COUNT,
        "dropped": _Keyed(_COUNT),
    },
    "sites": [
        {
            "name": str,
            **dict.fromkeys(("rows", "rows_used", "rows_unlabelled"), _COUNT),
            "dropped": _Nullable(_Keyed(_COUNT)),
            "bytes_sent?": int,
            "bytes_received?": int,
        }
    ],
    "terms": [
        {
            "name": str,
            **_WALD,
            "p_adjusted": _NUMBER,
            "selected": bool,
            "coefficient": _NUMBER,
            **_EXTRAS,
        }
    ],
    "captions?": CAPTIONS,
    "levels?": {"least_cell": int, "counts": _Keyed(_Keyed(_COUNT))},
    "level_events?": _Keyed(_Keyed(_COUNT)),
    "design": {},
    "history?": [{"moved?": _NUMBER, "change?": _NUMBER, "selected?": _COUNT}],
    "path?": [_Keyed(_NUMBER)],
    "exchanges?": EXCHANGES,
    "tests?": [{"name": str, **_TEST}],
    "contrasts?": [_EFFECT],
    "within_sites?": {"p_value": float, "terms": [_EFFECT]},
    "elastic_net?": {
        **dict.fromkeys(("l1_ratio", "chosen"), float),
        **{key: [float] for key in ("penalties", "held_out_loss", "held_out_se")},
        "terms": [int],
        "folds": int,
    },
    "proxy?": {
        "proxies": [str],
        "labelled_by": _Nullable(str),
        "labelled": int,
        **dict.fromkeys(("unlabelled", "worth"), _COUNT),
        "explained": float,
        "more_reviews": _Nullable({"reviews": int, "narrowing": float, "site": _Nullable(str)}),
    },
    "covariance?": {"terms": [str], "lower": [[float]]},
    "marginal?": [{**_EFFECT, "measure": ("difference", "log_ratio")}],
    "exposure?": {
        "name": str,
        "terms": [str],
        "per_unit": bool,
        "effects": [_EFFECT],
        "means?": [{"level": str, "estimate": float}],
        "test?": _TEST,
        "subgroups": [
            {"name": str, "by": str, "test": _TEST, "effects": [{"level": str, **_EFFECT}]}
        ],
    },
    "curves?": [
        {
            "name": str,
            "argument": str,
            "reference": float,
            "points": [
                {"value": float, **dict.fromkeys(("estimate", "se", "ci_low", "ci_high"), _NUMBER)}
            ],
            "test?": _TEST,
        }
    ],
    "interactions?": {"averages": [_EFFECT], "extrapolated": [str]},
    "by_site?": [_OWN_FIT],
    "arms?": [{"site": str, "arms": _Nullable([ARM])}],
    "leave_one_out?": [_OWN_FIT],
    "validation?": [VALIDATION],
    "heterogeneity?": [
        {
            "term": str,
            "sites": int,
            **dict.fromkeys(("q", "p_value", "i_squared"), _NUMBER),
            **_REASON,
        }
    ],
}
_WANTED = {
    str: "text",
    bool: "true or false",
    int: "a whole number of 0 or more",
    float: "a finite number",
}


def read_record(path: str | os.PathLike[str]) -> Json:
    """The checked record in a JSON file, or in the folder that `--out` wrote."""
    return read_stored(path, "result.json", _checked)


def _checked(record: Any) -> Json:
    _check_format(record)
    _check(record, _RECORD, "")
    _check_model(record)
    return dict(record)


def nullable(shape: Any) -> Any:
    return _Nullable(shape)


def check_shape(value: Any, shape: Any, where: str) -> None:
    """Refuse a value that lacks this shape, in the record of any analysis."""
    _check(value, shape, where)


def read_stored(path: str | os.PathLike[str], name: str, check: Callable[[Any], Json]) -> Json:
    """The checked record in a JSON file, or in the file `name` of a folder."""
    path = Path(path, name) if os.path.isdir(path) else Path(path)
    try:
        return check(read_json(path))
    except InputError as error:
        raise InputError(f"cannot load {path}: {error.message}") from None


def of_kind(record: object, kind: str, version: int, otherwise: str) -> Json:
    """The record, if it is of this kind of analysis and in this release's format."""
    if not isinstance(record, dict) or record.get("kind") != kind:
        raise InputError(otherwise)
    if record.get("format") != version:
        raise InputError(f"this release reads format {version} only; upgrade dissd")
    return record


def read_json(path: Path) -> Any:
    return parsed(file_contents(path))


def parsed(data: bytes) -> Any:
    try:
        return json.loads(
            data, object_pairs_hook=_object, parse_float=_finite, parse_constant=_finite
        )
    except InputError:
        raise
    except json.JSONDecodeError as error:
        cause = f"it is not JSON, or is cut short, at line {error.lineno}"
    except (ValueError, RecursionError):
        cause = "it is not JSON"
    raise InputError(f"{cause}; give the result.json that a fit wrote")


def _object(pairs: list[tuple[str, Any]]) -> Json:
    values = dict(pairs)
    if len(values) < len(pairs):
        raise _damaged("an object in it has one key twice")
    return values


def _finite(text: str) -> float:
    if not abs(value := float(text)) <= sys.float_info.max:
        raise _damaged(f"it holds {shorten(text, 20)}, which is not a finite number")
    return value


def _check_format(record: Any) -> None:
    number = record.get("format") if isinstance(record, dict) else None
    if type(number) is not int or number < 1 or ("kind" in record and "terms" not in record):
        raise InputError("it is not a result of dissd; give the result.json that a fit wrote")
    if number > FORMAT:
        raise InputError(
            f"it is in format {number}, and this release reads format {FORMAT}; upgrade dissd"
        )


def _check(value: Any, shape: Any, where: str) -> None:
    match shape:
        case _Nullable(inner):
            if value is not None:
                _check(value, inner, where)
        case tuple() | KeysView():
            _require(value in tuple(shape), where, "one of " + ", ".join(shape))
        case list():
            _require(isinstance(value, list), where, "a list")
            for position, item in enumerate(value):
                _check(item, shape[0], f"{where}[{position}]")
        case _Keyed(inner):
            _require(isinstance(value, dict), where, "an object")
            for key, item in value.items():
                _check(item, inner, f"{where}.{shorten(key)}")
        case dict():
            _require(isinstance(value, dict), where, "an object")
            for written, inner in shape.items():
                key = written.removesuffix("?")
                place = f"{where}.{key}" if where else key
                if key in value:
                    _check(value[key], inner, place)
                elif key == written:
                    raise _damaged(f"it lacks '{place}'")
        case _:
            _require(_is_a(value, shape), where, _WANTED[shape])


def _is_a(value: Any, kind: type) -> bool:
    if kind is float:
        return type(value) in (int, float) and abs(value) <= sys.float_info.max
    return isinstance(value, kind) if kind is not int else type(value) is int and 0 <= value < 2**63


def _check_model(record: Json) -> None:
    """The parts must agree, or a coefficient would multiply the wrong column."""
    settings, model = record["settings"], Model(record)
    _require(0.5 <= settings["confidence"] < 1, "settings.confidence", "from 0.5 to below 1")
    for name in model.family.required:
        _require(settings.get(name) is not None, f"settings.{name}", _WANTED[float])
    if [term["name"] for term in record["terms"]] != model.expected_names(record):
        raise _damaged("its terms are not those of its formula and sites")
    kind = model.family.outcome_kind
    if settings.get("loss") != record["loss"] or model.design.plan.outcome_kind != kind:
        raise _damaged("its loss does not agree with its settings or its outcome")
    if model.valid and any(term["coefficient"] is None for term in model.intercept + model.slopes):
        raise _damaged("a term has no coefficient")
    if "survival" in record and not is_consistent(record["survival"], model, settings):
        raise _damaged("its survival curves do not fit their times or its model")
    if "site_variation" in record:
        _require(
            "site_sd" in record and record["site_variation"]["noise"] > 0,
            "site_variation",
            "that of a fit with a 'site_sd'",
        )
    counts = record.get("levels", {}).get("counts", {})
    if any(
        own.keys() != counts.get(name, {}).keys()
        for name, own in record.get("level_events", {}).items()
    ):
        raise _damaged("its events by level are not those of its levels")
    covariance = record.get("covariance", {"terms": [], "lower": []})
    if list(map(len, covariance["lower"])) != list(range(1, len(covariance["terms"]) + 1)):
        raise _damaged("its covariance does not fit its terms")
    if not model.valid and not record["warnings"]:
        raise _damaged("it has no answer, and no warning that says why")


def _require(condition: bool, where: str, wanted: str) -> None:
    if not condition:
        raise _damaged(f"'{where}' must be {wanted}")


def _damaged(cause: str) -> InputError:
    return InputError(f"it is damaged ({cause}); restore the file or fit again")
