"""The recipe that every site runs. Its text only ever becomes a value in a query."""

import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeAlias

from dissd.support.settings_file import Section, open_settings

Concept: TypeAlias = int | str
"""An OMOP concept's id, or a code of the events layout."""

DOMAINS = {"omop": ("condition", "drug", "procedure"), "events": ("code",)}
FIXED_COLUMNS = ("person_id", "treatment", "age", "sex")
_NAME = re.compile(r"[^\W\d]\w{0,49}")
_LONGEST_SPAN = 73_000
"""In days: 200 years."""


@dataclass(frozen=True)
class Measurement:
    concepts: tuple[Concept, ...]
    unit: str | None = None


@dataclass(frozen=True, kw_only=True)
class Recipe:
    layout: str
    arms: Mapping[str, tuple[Concept, ...]]
    """Each arm's concepts, or its ids in the cohort table. The first arm is the treated one."""
    cohort_table: str | None
    washout: int
    keeps_earlier_outcomes: bool
    outcomes: Mapping[str, tuple[Concept, ...] | None]
    """None is death."""
    windows: tuple[int, ...]
    domains: tuple[str, ...]
    excluded: tuple[Concept, ...]
    measurements: Mapping[str, Measurement]

    @property
    def own_concepts(self) -> tuple[Concept, ...]:
        """Those that give no covariate, nor do their relatives."""
        drugs = () if self.cohort_table else (c for arm in self.arms.values() for c in arm)
        return (*drugs, *self.excluded)

    @property
    def digest(self) -> str:
        """Equal at sites whose columns mean the same, wherever each keeps its cohort."""
        values = asdict(self) | (
            {"cohort_table": "", "arms": [*self.arms]} if self.cohort_table else {}
        )
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def load_recipe(path: Path) -> Recipe:
    file = open_settings(path, ("layout", "cohort", "outcomes", "covariates"))
    layout = _choice(file, "layout", tuple(DOMAINS))
    cohort = file.section("cohort", ("table", "washout", "treatment", "earlier_outcome"))
    covariates = file.section("covariates", ("windows", "domains", "exclude", "measurements"))
    table, arms = cohort.get("table", str), cohort.section("treatment", None)
    if len(arms.values) != 2:
        raise cohort.error("treatment", "it must name two arms, each as in celecoxib = [1118084]")
    outcomes, measured = file.section("outcomes", None), covariates.section("measurements", None)
    is_text = layout == "events"
    recipe = Recipe(
        layout=layout,
        arms={name: _concepts(arms, name, is_text and not table) for name in arms.values},
        cohort_table=table,
        washout=_days(cohort, "washout", cohort.values.get("washout", 0), 0),
        keeps_earlier_outcomes=_choice(cohort, "earlier_outcome", ("empty", "keep")) == "keep",
        outcomes={
            name: None if value == "death" else _concepts(outcomes, name, is_text)
            for name, value in outcomes.values.items()
        },
        windows=_windows(covariates),
        domains=_domains(covariates, DOMAINS[layout]),
        excluded=_concepts(covariates, "exclude", is_text)
        if covariates.values.get("exclude")
        else (),
        measurements={name: _measurement(measured, name, is_text) for name in measured.values},
    )
    first, second = recipe.arms.values()
    if both := set(first) & set(second):
        raise cohort.error("treatment", f"both arms list {min(both, key=str)!r}")
    if len({name.strip().casefold() for name in recipe.arms} - {""}) < 2:
        raise cohort.error("treatment", "its two arms need different names")
    _check_names(recipe, outcomes, measured)
    return recipe


def _choice(section: Section, key: str, choices: tuple[str, ...]) -> str:
    value = (section.get(key, str) or choices[0]).lower()
    if value not in choices:
        raise section.error(key, f"it must be {' or '.join(map(repr, choices))}, not {value!r}")
    return value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _concepts(section: Section, key: str, is_text: bool) -> tuple[Concept, ...]:
    values = _listed(section.values.get(key))
    if is_text and values and all(type(v) in (int, str) and _is_code(str(v)) for v in values):
        return tuple(sorted({str(value).strip() for value in values}))
    if values and all(type(value) is int and 0 < value < 2**63 for value in values):
        return tuple(sorted(set(values)))
    wanted = 'codes, such as ["K92.2"]' if is_text else "ids, such as [192671]"
    raise section.error(key, f"it must be a list of {wanted}, not {section.values.get(key)!r}")


def _is_code(text: str) -> bool:
    return bool(text.strip()) and text.isprintable()


def _days(section: Section, key: str, value: Any, least: int) -> int:
    if type(value) is not int or not least <= value <= _LONGEST_SPAN:
        raise section.error(key, f"{value!r} is no number of days from {least} to {_LONGEST_SPAN}")
    return value


def _windows(section: Section) -> tuple[int, ...]:
    days = {_days(section, "windows", v, 1) for v in _listed(section.values.get("windows", 365))}
    return tuple(sorted(days, reverse=True))


def _domains(section: Section, known: tuple[str, ...]) -> tuple[str, ...]:
    chosen = section.get("domains", tuple)
    if unknown := [name for name in chosen or () if name not in known]:
        raise section.error("domains", f"{unknown[0]!r} is none of {', '.join(known)}")
    return tuple(name for name in known if chosen is None or name in chosen)


def _measurement(section: Section, name: str, is_text: bool) -> Measurement:
    if not isinstance(section.values[name], dict):
        return Measurement(_concepts(section, name, is_text))
    own = section.section(name, ("concepts", "unit"))
    if type(unit := own.values.get("unit")) not in (int, str, type(None)):
        raise own.error("unit", "it must be a unit's concept id, or its name in quotes")
    return Measurement(_concepts(own, "concepts", is_text), None if unit is None else str(unit))


def _check_names(recipe: Recipe, outcomes: Section, measured: Section) -> None:
    taken = set(FIXED_COLUMNS)
    codes = re.compile(rf"({'|'.join(DOMAINS[recipe.layout])})_.+_\d+")
    for section, endings in ((outcomes, ("", "_days")), (measured, ("",))):
        for name in section.values:
            if not _NAME.fullmatch(name):
                raise section.error(name, "it names a column, so use letters, digits and _")
            columns = {(name + ending).casefold() for ending in endings}
            if columns & taken or codes.fullmatch(name):
                raise section.error(name, "another column has that name, or could; rename it")
            taken |= columns
    if recipe.measurements and not recipe.windows:
        raise measured.error(next(iter(recipe.measurements)), "it needs a window to lie in")
