"""What the sites agree on before a fit, and its stored form."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from dissd.data.design.bases import Scale, State, check_state
from dissd.data.design.factors import Factor, IsLevel, Term, Transform, Variable, walk
from dissd.data.design.formula import Formula
from dissd.data.tables import limits
from dissd.data.tables.codebook import Entry
from dissd.data.tables.names import numbered
from dissd.support.errors import InputError, refuse_unknown
from dissd.support.types import Json

FORMAT = 1
_KEYS = (
    *("format", "outcome", "kind", "intercept", "terms"),
    *("event", "offsets", "columns", "unused", "learned", "weights", "cluster", "fills"),
    *("times", "strata", "ties", "competing", "censored"),
    *("proxies", "labelled_by"),
)
_OUTCOME_KINDS = ("number", "binary", "count", "survival")
WITH_EVENT = ("binary", "survival")
"""The kinds of outcome in which one value is the event."""
TIES = ("efron", "breslow")
COMPETING = CAUSE_SPECIFIC, FINE_GRAY = ("cause-specific", "fine-gray")
MOST_CAUSES = 8


@dataclass(frozen=True)
class Plan:
    formula: Formula
    outcome_kind: str
    event: str | None = None
    entries: Mapping[str, Entry] = field(default_factory=dict)
    """The rules for each column that is more than plain numbers."""
    unused: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """Labels that are known, but that no labelled row holds."""
    learned: Mapping[str, State] = field(default_factory=dict)
    weights: str | None = None
    """The column of sampling weights."""
    cluster: str | None = None
    """The column whose value, within a site, marks one patient's rows."""
    fills: Mapping[str, float] | None = None
    """With imputation, the value at which each column's gaps start: its mean or commonest level."""
    ties: str | None = None
    """A Cox model's rule for tied times."""
    competing: str | None = None
    """With several kinds of event, the model for the `event` among them."""
    censored: str | None = None
    """The status that is then no event of any kind."""
    proxies: tuple[str, ...] = ()
    """The columns that stand in for the outcome."""
    labelled_by: str | None = None
    """The column of the strata by which a site chose its rows for labelling."""

    @property
    def causes(self) -> tuple[str, ...]:
        """The event, and then those that compete with it."""
        levels = self.entries[str(self.formula.outcome.column)].levels if self.competing else ()
        return (str(self.event), *(own for own in levels if own not in (self.event, self.censored)))

    @property
    def proxy_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.proxies, *filter(None, [self.labelled_by])]))

    @cached_property
    def imputable(self) -> frozenset[str]:
        """The columns in which a gap does not cost the row. Only covariates are imputed."""
        if self.fills is None:
            return frozenset()
        fixed = [*self.formula.left_side, *self.formula.offsets, *self.formula.strata]
        names = frozenset(name for factor in self.factors for name in factor.columns)
        return names.difference(name for factor in fixed for name in factor.columns)

    @property
    def sampling_columns(self) -> tuple[str, ...]:
        """The columns that say how rows were sampled, or stand in for the outcome."""
        return (*(n for n in (self.weights, self.cluster) if n is not None), *self.proxy_columns)

    @cached_property
    def factors(self) -> list[Factor]:
        """The covariates, offsets and strata."""
        inside = [factor for term in self.formula.terms for factor in term]
        return list(dict.fromkeys([*inside, *self.formula.offsets, *self.formula.strata]))

    @cached_property
    def transforms(self) -> dict[str, Transform]:
        """Those that learn from the data."""
        coded = (f for f in [self.formula.outcome, *self.factors] if f.column is None)
        nodes = (node for factor in coded for node in walk(factor.node))
        return {n.code: n for n in nodes if isinstance(n, Transform) and n.basis.sizes}

    def check(self) -> None:
        outcome = self.formula.outcome
        if isinstance(outcome.node, Transform) and not isinstance(outcome.node.basis, Scale):
            raise InputError(f"{outcome.name} cannot be the outcome; it has several columns")
        if len(self.transforms) > limits.LEARNED_TRANSFORMS:
            raise InputError(
                f"at most {limits.LEARNED_TRANSFORMS} transforms may learn from the data"
            )
        self._check_survival()
        for factor in [*self.formula.left_side, *self.factors]:
            if factor.role != "column":
                self._check_types(factor)
        for name, entry in self.entries.items():
            if entry.type not in ("number", "category"):
                raise InputError(f"column '{name}' must be a number or a category")
            if entry.type == "category" and not entry.levels:
                raise InputError(f"column '{name}' has no levels")
        for code, state in self.learned.items():
            try:
                check_state(self.transforms[code].basis, state)
            except InputError as error:
                raise InputError(f"the formula cannot use {code}: {error.message}") from None

    def _check_survival(self) -> None:
        formula = self.formula
        if self.outcome_kind != "survival" and (formula.times or formula.strata):
            raise InputError(f"{'Surv' if formula.times else 'strata'}(...) needs --loss cox")
        if self.outcome_kind == "survival" and not formula.times:
            raise InputError(
                f"--loss cox needs a time; on the left write Surv(time, {formula.outcome.name})"
            )
        if self.competing == FINE_GRAY and len(formula.times) > 1:
            raise InputError(
                "--competing fine-gray does not go with Surv(start, stop, event): its weights "
                "take everyone to be followed from time zero; use --competing cause-specific"
            )
        for factor in formula.times:
            if any(isinstance(node, Transform) for node in walk(factor.node)):
                raise InputError(f"{factor.name} cannot be a time; use a column or arithmetic")
            if self.entries.get(factor.column or "", Entry()).type == "category":
                raise InputError(f"the time '{factor.name}' must be a number, not a category")

    def _check_types(self, factor: Factor) -> None:
        for node in walk(factor.node):
            if not isinstance(node, Variable | IsLevel):
                continue
            entry = self.entries.get(node.column, Entry())
            if isinstance(node, IsLevel) or factor.is_labels:
                if not entry.levels:
                    raise InputError(f"{factor.name} needs the levels of column '{node.column}'")
            elif entry.type == "category" and (node is not factor.node or factor.role == "offset"):
                raise InputError(
                    f"{factor.name} needs numbers, but column '{node.column}' is a category"
                )

    def to_text(self) -> str:
        formula = self.formula
        terms: Any = [_term_json(term) for term in formula.terms]
        if tuple(terms) == numbered(len(terms)):
            terms = len(terms)
        optional = {
            "event": self.event,
            "offsets": [factor.name for factor in formula.offsets],
            "columns": {name: entry.to_json() for name, entry in self.entries.items()},
            "unused": self.unused,
            "learned": self.learned,
            "weights": self.weights,
            "cluster": self.cluster,
            "times": [_factor_json(factor) for factor in formula.times],
            "strata": [factor.column for factor in formula.strata],
            "ties": self.ties,
            "competing": self.competing,
            "censored": self.censored,
            "proxies": self.proxies,
            "labelled_by": self.labelled_by,
        }
        values = {
            "format": FORMAT,
            "outcome": _factor_json(formula.outcome),
            "kind": self.outcome_kind,
            "intercept": formula.intercept,
            "terms": terms,
            **{key: value for key, value in optional.items() if value},
            **({} if self.fills is None else {"fills": self.fills}),
        }
        return json.dumps(values, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "Plan":
        """A plan from a stranger."""
        try:
            _require(len(text) <= limits.DESIGN_CHARACTERS)
            values = json.loads(text)
            if values["format"] != FORMAT:
                raise InputError(
                    f"the design is not in format {FORMAT}; install a newer release of dissd"
                )
            plan = cls._from_json(values)
            plan.check()
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError("the description of the model is damaged; fit it again") from None
        return plan

    @classmethod
    def _from_json(cls, values: Json) -> "Plan":
        refuse_unknown(values, _KEYS, "design key")
        written = values["terms"]
        if type(written) is int:
            _require(0 <= written <= limits.TERMS)
            written = list(numbered(written))
        _require(len(_list(written)) <= limits.TERMS)
        terms = tuple(map(_term, written))
        _require(len(set(map(frozenset, terms))) == len(terms))
        offsets = tuple(Factor.of_code(code) for code in _texts(values.get("offsets", [])))
        _require(all(factor.role == "offset" for factor in offsets))
        _require(isinstance(values["intercept"], bool) and values["kind"] in _OUTCOME_KINDS)
        outcome, event = _factor(values["outcome"]), values.get("event")
        entries = {k: Entry.from_json(k, v) for k, v in values.get("columns", {}).items()}
        competing, censored = values.get("competing"), values.get("censored")
        levels = entries.get(outcome.column or "", Entry()).levels or ("0", "1")
        if competing or censored:
            _require(competing in COMPETING and values["kind"] == "survival")
            _require(2 < len(levels) <= MOST_CAUSES + 1 and len({event, censored} & {*levels}) == 2)
        elif values["kind"] in WITH_EVENT:
            _require(event in levels and len(levels) == 2)
        else:
            _require(event is None)
        unused = {name: _texts(labels) for name, labels in values.get("unused", {}).items()}
        _require(all(entries[name].levels for name in unused))
        learned = {
            code: {name: [float(v) for v in _list(numbers)] for name, numbers in state.items()}
            for code, state in values.get("learned", {}).items()
        }
        times = tuple(map(_factor, _list(values.get("times", []))))
        strata = tuple(map(Factor.of_strata, _texts(values.get("strata", []))))
        _require(len(times) <= 2 and values.get("ties") in (TIES if times else [None]))
        formula = Formula(outcome, terms, values["intercept"], offsets, times, strata)
        sampling = [values.get(key) for key in ("weights", "cluster")]
        _require(all(name is None or isinstance(name, str) for name in sampling))
        plan = cls(
            formula, values["kind"], event, entries, unused, learned, sampling[0], sampling[1]
        )
        plan = replace(plan, ties=values.get("ties"), competing=competing, censored=censored)
        proxies, labelled_by = _texts(values.get("proxies", [])), values.get("labelled_by")
        _require(len(proxies) <= limits.TERMS and isinstance(labelled_by, str | None))
        plan = replace(plan, proxies=proxies, labelled_by=labelled_by)
        if "fills" not in values:
            return plan
        fills = {name: float(value) for name, value in values["fills"].items()}
        _require(all(map(math.isfinite, fills.values())))
        return replace(plan, fills=fills)


def _factor_json(factor: Factor) -> Any:
    return factor.name if factor.role == "column" else {"code": factor.name}


def _term_json(term: Term) -> Any:
    return _factor_json(term[0]) if len(term) == 1 else [_factor_json(factor) for factor in term]


def _factor(value: Any) -> Factor:
    if isinstance(value, str):
        return Factor.of_column(value)
    _require(isinstance(value["code"], str))
    refuse_unknown(value, ["code"], "design key")
    factor = Factor.of_code(value["code"])
    _require(factor.role != "offset")
    return factor


def _term(value: Any) -> Term:
    items = value if isinstance(value, list) else [value]
    _require(1 <= len(items) <= limits.INTERACTION_ORDER)
    term = tuple(map(_factor, items))
    _require(len(term) == 1 or len(set(term)) == len(term))
    return term


def _list(value: Any) -> list[Any]:
    _require(isinstance(value, list))
    return list(value)


def _texts(value: Any) -> tuple[str, ...]:
    _require(all(isinstance(item, str) for item in _list(value)))
    return tuple(value)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("malformed design")
