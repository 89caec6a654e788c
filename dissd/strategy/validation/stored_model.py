"""A stored model, as far as other sites need it to judge it. It holds no site's own figures."""

import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.factors import Term
from dissd.imputation.gapped import columns_of
from dissd.protocol.options import CHOICES, Options, check_option
from dissd.results import schema
from dissd.results.model import Model
from dissd.results.record import cause_of_failure
from dissd.results.survival import baseline_for, censored_causes
from dissd.strategy.problem import Problem
from dissd.strategy.survival.baseline_fields import as_sent, baseline_fields
from dissd.support.errors import InputError, NoAnswerError
from dissd.support.settings_file import Section
from dissd.support.types import Json

CHOICE_KEYS = ("weights", "cluster", "confidence", "at")
"""What a validation may set otherwise than the fit did, and a Cox model's horizon."""
KEYS = ("result", "fitted", *CHOICE_KEYS)
"""In a study file. An invitation has the model itself under `fitted`, which settles the rest."""

_OF_THE_LOSS = {"quantile", "delta", "bandwidth"}
_SHAPE = {
    "design_text": str,
    "options": {"loss": CHOICES["loss"]},
    "intercept": float,
    "slopes": [float],
    "scale": schema.nullable(float),
    "imputation": {"equations?": {"structure": str, "numbers": [float]}},
    "baseline": schema.nullable(
        {
            "times": [float],
            "hazards": [[float]],
            "centre": float,
            "at": schema.nullable(float),
            "rivals?": schema.RIVALS | {"hazards": [[float]]},
            "censors_other_causes?": bool,
        }
    ),
    "origin": {"n": int, "sites": [str]},
}


@dataclass(frozen=True, kw_only=True)
class StoredModel:
    design_text: str
    options: Json
    """The fit's options that say how its predictions are judged."""
    intercept: float
    slopes: list[float]
    scale: float | None
    """The scale of a robust fit's residuals, or a negative binomial's shape."""
    imputation: Json
    baseline: Json | None
    """A Cox model's, if it can predict survival."""
    origin: Json
    """The rows of the fit, and the names of its sites."""

    @classmethod
    def of(cls, record: Json, choices: Json) -> "StoredModel":
        """Among the `choices`, an empty name drops the fit's weights or clusters."""
        model, settings = Model(record), record["settings"]
        if not model.valid:
            raise NoAnswerError(
                f"the result has no valid answer ({record['status']}), so it cannot be validated. "
                + cause_of_failure(record)
            )
        plan, slopes = model.design.plan, {t["name"]: t["coefficient"] for t in model.slopes}
        options = {"weights": plan.weights, "cluster": plan.cluster}
        carried = [*sorted(_OF_THE_LOSS & {*model.family.options}), "site_intercepts", "confidence"]
        options |= {key: settings.get(key) for key in carried}
        options |= {
            key: check_option(key, v) for key, v in choices.items() if v is not None and key != "at"
        }
        options = {key: value for key, value in options.items() if value}
        if record["method"] == "paper":
            options.pop("bandwidth", None)  # It is that of another kernel.
        design = Design(
            replace(plan, weights=options.get("weights"), cluster=options.get("cluster"))
        )
        baseline, used = (
            _baseline(record, choices.get("at")),
            {name for name in slopes if slopes[name]},
        )
        if rivals := (baseline or {}).get("rivals"):
            theirs = dict(zip(slopes, rivals["slopes"], strict=True))
            used |= {name for name in theirs if theirs[name]}
        design = _without_idle_columns(design, used)
        if rivals:
            rivals["slopes"] = [theirs[name] for name in design.terms]
        equations = record.get("imputation", {}).get("equations")
        scale = (record.get("history") or [{}])[-1].get("scale")
        scale = record.get("shape", {}).get("estimate", scale)
        return cls(
            design_text=design.text,
            options={"loss": record["loss"], **options},
            intercept=sum(term["coefficient"] for term in model.intercept),
            slopes=[slopes[name] for name in design.terms],
            scale=scale if isinstance(scale, float) and scale > 0 else None,
            imputation={"equations": equations} if equations else {},
            baseline=baseline,
            origin={"n": record["n"], "sites": [site["name"] for site in record["sites"]]},
        )

    @classmethod
    def from_json(cls, values: Any) -> "StoredModel":
        """From a stranger."""
        schema.check_shape(values, _SHAPE, "fitted")
        model = cls(**{key: values[key] for key in _SHAPE})
        kind = model.judged_with(Options()).family.outcome_kind
        if (len(model.slopes), kind) != (len(model.design.terms), model.design.plan.outcome_kind):
            raise InputError("its coefficients and its loss are not those of its formula")
        if model.baseline and {*map(len, model.baseline["hazards"])} != {
            len(model.baseline["times"])
        }:
            raise InputError("its baseline is not on its grid of times")
        if model.baseline and (rivals := model.baseline.get("rivals")):
            sizes = [[*map(len, own["hazards"])] for own in (rivals, model.baseline)]
            if sizes[0] != sizes[1] or len(rivals["slopes"]) != len(model.slopes):
                raise InputError("its competing events are not those of its baseline")
        return model

    def to_json(self) -> Json:
        return asdict(self)

    @cached_property
    def design(self) -> Design:
        return Design.from_text(self.design_text)

    @property
    def needed_columns(self) -> list[str]:
        """The columns of the terms that have a coefficient."""
        used = (block for block, span in self.design.spans if np.any(self.slopes[span]))
        return list(dict.fromkeys(name for block in used for name in columns_of(block)))

    @property
    def cautions(self) -> list[str]:
        return (
            [censored_causes(self.design)]
            if (self.baseline or {}).get("censors_other_causes")
            else []
        )

    def baseline_fields(self, problem: Problem) -> Json:
        """The fields of a `Judge`."""
        if not self.baseline:
            return {}
        return baseline_fields(problem, self.baseline, self.slopes) | {
            "horizon": self.baseline["at"]
        }

    def judged_with(self, running: Options) -> Options:
        """No term is fitted, so none needs the rows that a kept term would."""
        how = {"secure_sums": running.secure_sums, "timeout": running.timeout, "select": "sparse"}
        times = self.design.plan.formula.times
        left_side = {"outcome": self.design.outcome, "time": times[-1].name if times else None}
        return Options.from_mapping(self.options | how | left_side)


def read_model(section: Section) -> Json:
    """From a study file's keys to `Study.inputs`."""
    if (text := section.get("fitted", str)) is not None:
        with section.about("fitted"):
            return StoredModel.from_json(schema.parsed(text.encode())).to_json()
    choices: Json = {key: section.get(key, float) for key in ("confidence", "at")}
    choices |= {key: section.get(key, str) for key in ("weights", "cluster")}
    path = section.need_path("result", "the result.json of the model to judge")
    with section.about("result"):
        return StoredModel.of(schema.read_record(path), choices).to_json()


def for_sites(inputs: Json) -> Json:
    """The keys that give the same inputs at a site, which has no copy of the result."""
    return {"fitted": json.dumps(inputs, separators=(",", ":"))}


def _baseline(record: Json, at: Any) -> Json | None:
    if at is None and "baseline" not in record.get("survival", {}):
        return None
    stored = baseline_for(at, record)
    if at is not None and (at <= 0 or len(record["design"]["times"]) > 1):
        raise InputError("--at needs a time above 0, and a model of Surv(time, event)")
    found = as_sent(stored) | {"at": at and float(at)}
    return found | (
        {"censors_other_causes": True} if record["survival"].get("censors_other_causes") else {}
    )


def _without_idle_columns(design: Design, used: set[str]) -> Design:
    """A site need not have the columns that the sparse model dropped, nor lose rows to their gaps.

    With imputation they stay, since they may predict the others, and may be absent anyway.
    """
    plan = design.plan
    if plan.imputable:
        return design

    def has_effect(term: Term) -> bool:
        positions = design.groups.get(":".join(factor.name for factor in term), ())
        return any(design.terms[k] in used for k in positions)

    # An interaction's coding depends on the terms that lie under it.
    wanted = [set(term) for term in plan.formula.terms if has_effect(term)]
    terms = tuple(term for term in plan.formula.terms if any(set(term) <= own for own in wanted))
    plan = replace(plan, formula=replace(plan.formula, terms=terms))
    columns = {name for f in [*plan.formula.left_side, *plan.factors] for name in f.columns}
    columns.update(plan.sampling_columns)
    smaller = Design(
        replace(
            plan,
            entries={name: entry for name, entry in plan.entries.items() if name in columns},
            unused={name: labels for name, labels in plan.unused.items() if name in columns},
            learned={code: own for code, own in plan.learned.items() if code in plan.transforms},
        )
    )
    return smaller if used <= set(smaller.terms) <= set(design.terms) else design
