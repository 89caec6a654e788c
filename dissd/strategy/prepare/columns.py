"""Agreeing on one design: the columns, their levels and the event, the same for every site."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from dissd.data.design.design import Design
from dissd.data.design.factors import Factor, IsLevel, walk
from dissd.data.design.formula import Formula, ParsedFormula
from dissd.data.design.plan import WITH_EVENT, Plan
from dissd.data.design.status import check_is_no_flag_of_censoring, competing_levels
from dissd.data.survey.selection import Selection
from dissd.data.survey.survey import (
    Survey,
    are_identifiers,
    level_reports,
    merge_levels,
    outcome_levels_error,
    unshared_levels,
)
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.codes import is_code
from dissd.data.tables.column import Kind
from dissd.data.tables.conform import Levels
from dissd.data.tables.names import fold, number_of, numbered, suggestion, tidy
from dissd.data.tables.table import Table
from dissd.protocol.messages import Answer, Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries import columns as queries
from dissd.protocol.query import Query
from dissd.strategy.prepare.codes import AgreedCodes, LabelledDesign, agree_on_codes
from dissd.strategy.prepare.fit_transforms import learn
from dissd.strategy.prepare.proxy import check_roles, proxy_entries
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Json
from dissd.support.wording import quoted


def agree_on_design(
    options: Options, codebook: Codebook | None
) -> Procedure[tuple[Design, list[str]]]:
    """The design and notices. The sites are asked only for what the codebook leaves open."""
    agreement = _Agreement(options, codebook or Codebook({}, partial=True))
    design = Design((yield from agreement.plan()))
    if not design.terms and (agreement.is_open or not design.intercept):
        raise InputError("; ".join(["the model has no terms to estimate", *agreement.notices]))
    if design.plan.transforms:
        design = Design((yield from learn(design.plan)))
    if agreement.codes.labels:
        design = LabelledDesign(design.plan, agreement.codes.labels)
    return design, agreement.notices


def array_design(options: Options, tables: Mapping[str, Table]) -> Design | None:
    """The design for plain arrays, which needs no exchange. None for anything else."""
    chosen = options.formula is not None or options.exclude or options.event is not None
    chosen = chosen or {options.weights, options.cluster, options.time} != {None}
    chosen = chosen or options.has_proxies
    if chosen or options.outcome not in (None, "y") or not tables:
        return None
    names = numbered(len(next(iter(tables.values())).number_names))
    for table in tables.values():
        if table.outcome != "y" or table.others.keys() != {"y"} or table.number_names != names:
            return None
        y = table.others["y"].values
        if table.others["y"].kind is not Kind.NUMBER:
            return None
        if (
            options.family.outcome_kind == "binary"
            and not ((y == 0) | (y == 1) | np.isnan(y)).all()
        ):
            return None
    if not names:
        return None
    design = _array_design(len(names), options.intercept, options.family.outcome_kind)
    return Design(replace(design.plan, fills={})) if options.impute else design


@lru_cache(maxsize=16)
def _array_design(width: int, intercept: bool, kind: str) -> Design:
    terms = tuple((Factor.of_column(name),) for name in numbered(width))
    formula = Formula(Factor.of_column("y"), terms, intercept)
    return Design(Plan(formula, kind, "1" if kind == "binary" else None))


class _Agreement:
    def __init__(self, options: Options, codebook: Codebook) -> None:
        self.options, self.codebook = options, codebook
        self.is_binary = options.family.outcome_kind in WITH_EVENT and not options.competing
        self.parsed = None if options.formula is None else ParsedFormula(options.formula)
        self.is_open = self.parsed is None or self.parsed.has_dot
        """Whether the columns that the user did not name are candidates."""
        named = (options.outcome, options.time) if options.outcome is not None else ()
        given = [Factor.of_column(tidy(name)) for name in named if name is not None]
        self.times = self.parsed.times if self.parsed else tuple(given[1:])
        self.written = self.parsed.factors if self.parsed else given
        """The factors that the user named, the outcome first."""
        self.names = list(dict.fromkeys(name for f in self.written for name in f.columns))
        self.removed = list(self.parsed.removed() if self.parsed else options.exclude)
        self.sampling = [name and tidy(name) for name in (options.weights, options.cluster)]
        """The columns of weights and of clusters, which are no candidates."""
        self.proxies = tuple({fold(name): tidy(name) for name in options.proxy}.values())
        self.labelled_by = options.labelled_by and tidy(options.labelled_by)
        self.removed += filter(None, [*self.sampling, *self.proxies, self.labelled_by])
        self.names += [name for name in self.proxies if name not in self.names]
        self.selection = Selection(codebook, imputes=bool(options.impute))
        self.notices = self.selection.notices
        self.entries: dict[str, Entry] = {}
        self.codes = AgreedCodes()

    def plan(self) -> Procedure[Plan]:
        is_open = self.is_open
        times = [name for factor in self.times for name in factor.columns]
        outcome_columns = [*self.written[0].columns, *times] if self.written else ["y"]
        by_codebook = not self.codebook.partial and all(map(self.codebook.entry, outcome_columns))
        unlisted = [name for name in self.names if self.codebook.entry(name) is None]
        unlisted = [name for name in unlisted if name in self.proxies or name not in self.removed]
        if unlisted or not self.written or (is_open and not by_codebook):
            yield from self._ask_for_columns(unlisted, is_open and not by_codebook)
        outcome = self.written[0] if self.written else self._outcome_of_arrays()
        candidates = []
        proxies = proxy_entries(self.selection, self.proxies)
        if is_open:
            self._check_sampling_columns(by_codebook)
            left = [*outcome.columns, *times]
            candidates = self.selection.candidates(left, self.removed, by_codebook)
        candidates += yield from self._agree_on_codes(candidates)
        formula = self._formula(outcome, candidates)
        check_roles(formula, self.proxies, self.labelled_by)
        self.entries |= proxies
        if identifiers := (yield from self._ask_for_levels(self._assign_types(formula), outcome)):
            self.selection.leave_out(identifiers, "look like identifiers")
            formula = self._formula(outcome, [c for c in candidates if c not in identifiers])
        self._check_named_levels()
        plain, (weights, cluster) = Entry(), self.sampling
        entries = {name: entry for name, entry in self.entries.items() if entry != plain}
        event, censored = self._status(outcome)
        return Plan(
            formula,
            self.options.family.outcome_kind,
            event,
            entries,
            {},
            {},
            weights,
            cluster,
            {} if self.options.impute else None,
            self.options.ties if self.times else None,
            self.options.competing,
            censored,
            proxies=self.proxies,
            labelled_by=self.labelled_by,
        )

    def _ask_for_columns(self, unlisted: list[str], everything: bool) -> Procedure[None]:
        as_labels = {factor.column for factor in self.written if factor.is_labels}
        outcome = self.written[0].column if self.written else ""
        query = queries.Columns(
            columns=None if everything else self.names,
            required=[name for name in unlisted if name not in as_labels],
            spared=[*self.removed, *self.codebook.columns, *self.names] if everything else None,
            binary=outcome if self.is_binary else None,
        )
        needed = "each column" if everything or not unlisted else quoted(unlisted)
        self.selection.survey = Survey((yield from ask_for_names(query, "columns", needed)))

    def _agree_on_codes(self, candidates: list[str]) -> Procedure[list[str]]:
        """The further candidates, if the tables are extracted ones."""
        options, patterns = self.options, self.codebook.codes or self.selection.survey.codes
        asked = [*options.keep, *options.test, options.exposure or ""] if self.is_open else []
        used = [name for name in [*self.names, *candidates] if name not in self.removed]
        named = [name for name in dict.fromkeys([*used, *asked]) if is_code(name, patterns)]
        if options.private is not None and patterns and self.is_open:
            raise InputError(
                "--private cannot choose among the codes, as that takes exact counts; name each "
                "code in a formula, and list it in the codebook"
            )
        if options.private is not None or not (named or (patterns and self.is_open)):
            return []
        removed = [*self.removed, *self.codebook.columns]
        self.codes = yield from agree_on_codes(patterns, named, removed, is_open=self.is_open)
        self.notices += self.codes.notices
        self.selection.codebook = replace(self.codebook, codes=patterns)
        return [*(name for name in named if name not in used), *self.codes.candidates]

    def _check_sampling_columns(self, by_codebook: bool) -> None:
        for name in filter(None, self.sampling) if not by_codebook else ():
            if self.selection.survey.kinds(name).keys() == {None}:
                hint = suggestion(name, self.selection.survey.names)
                raise InputError(f"there is no column '{name}' of weights or clusters; {hint}")

    def _outcome_of_arrays(self) -> Factor:
        outcomes = {reply.get("outcome") for reply in self.selection.survey.info.values()}
        if len(outcomes) != 1 or None in outcomes:
            raise InputError("name the outcome with --outcome, or give a --formula")
        return Factor.of_column(str(outcomes.pop()))

    def _formula(self, outcome: Factor, candidates: list[str]) -> Formula:
        if self.parsed is None:
            terms = tuple((Factor.of_column(name),) for name in candidates)
            return Formula(outcome, terms, self.options.intercept, times=self.times)
        formula = self.parsed.expand(candidates)
        if self.times:  # The baseline hazard stands in for an intercept, with or without a - 1.
            return replace(formula, intercept=True)
        return replace(formula, intercept=formula.intercept and self.options.intercept)

    def _assign_types(self, formula: Formula) -> list[str]:
        """Fill `entries`, and return the columns whose levels only the sites know."""
        outcome = formula.outcome
        factors = [outcome, *(f for term in formula.terms for f in term), *formula.offsets]
        uses = _uses([*factors, *formula.strata])
        uses |= {name: {"numbers"} for factor in formula.times for name in factor.columns}
        if outcome.column is not None:
            uses[outcome.column] = {"event" if self.is_binary else "numbers"}
            uses |= {outcome.column: {"labels"}} if self.options.competing else {}
        on_left = formula.outcome_columns
        for name, ways in uses.items():
            use = next(way for way in ("event", "numbers", "plain", "labels") if way in ways)
            known = self.selection.entry(name)
            self.entries[name] = known or self.selection.guess(name, use, name in on_left)
        for factor in factors:
            if factor.levels and factor.column is not None:
                self.entries[factor.column] = _with_levels(self.entries[factor.column], factor)
        if (
            outcome.column
            and "numbers" in uses[outcome.column]
            and self.entries[outcome.column].type != "number"
        ):
            raise InputError(
                f"the outcome '{outcome.column}' is a category in the codebook; "
                "use --loss logistic for two levels, or a numeric outcome"
            )
        return [
            name
            for name, entry in self.entries.items()
            if not entry.levels and (entry.type == "category" or "labels" in uses.get(name, ()))
        ]

    def _ask_for_levels(self, names: list[str], outcome: Factor) -> Procedure[list[str]]:
        """Fill in the levels, and return the candidates that turn out to be identifiers."""
        if not names:
            return []
        query = queries.Levels(
            columns=names,
            missing={n: list(self.entries[n].missing) for n in names if self.entries[n].missing},
            binary=outcome.column if self.is_binary else None,
            may_be_absent=bool(self.options.impute),
        )
        info = yield from ask_for_names(query, "levels", f"the levels of {quoted(names)}")
        identifiers = []
        for name in names:
            reports, entry = level_reports(info, name), self.entries.pop(name)
            is_chosen = name in self.names or name == outcome.column or self.codebook.entry(name)
            if not is_chosen and are_identifiers(reports):
                identifiers.append(name)
                continue
            levels, notices = merge_levels(name, reports)
            if not levels:
                raise InputError(f"column '{name}' is empty at every site; use another column")
            if len(levels) == 1 and name != outcome.column:
                notices.append(f"column '{name}' has only one level, and so nothing to compare")
            self.notices += notices + unshared_levels(name, list(info), reports)
            if self.is_binary and name == outcome.column and len(levels) > 2:
                raise outcome_levels_error(name, list(info), reports, levels)
            entry = replace(entry, levels=levels)
            reference = None if entry.reference is None else _level(name, entry, entry.reference)
            self.entries[name] = replace(entry, reference=reference)
        return identifiers

    def _check_named_levels(self) -> None:
        for factor in self.written:
            tests = [(n.column, n.level) for n in walk(factor.node) if isinstance(n, IsLevel)]
            if factor.reference is not None:
                tests.append((factor.columns[0], factor.reference))
            for name, level in tests:
                if name in self.entries:
                    _level(name, self.entries[name], level)

    def _status(self, outcome: Factor) -> tuple[str | None, str | None]:
        """The event, and under competing risks the level that is no event."""
        options, entry = self.options, self.entries.get(outcome.column or "", Entry())
        if options.competing:
            return competing_levels(outcome.name, entry, options.event, options.censored)
        if self.times and outcome.column and options.event is None and entry.reference is None:
            check_is_no_flag_of_censoring(outcome.column)
        return self._event(outcome), None

    def _event(self, outcome: Factor) -> str | None:
        if not self.is_binary:
            return None
        entry = self.entries.get(outcome.column or "", Entry())
        levels = entry.levels or ("0", "1")
        if len(levels) != 2:
            remedy = "give the sites' other labels as aliases in a codebook"
            remedy += ", or use --competing" * bool(self.times)
            raise InputError(
                f"the outcome '{outcome.name}' must have two values, but it has {quoted(levels)}; "
                + (remedy if len(levels) > 2 else "there is nothing to predict")
            )
        if self.options.event is not None:
            return _level(outcome.name, replace(entry, levels=levels), self.options.event)
        if entry.reference is not None:
            return next(level for level in levels if level != entry.reference)
        is_zero_one = set(map(number_of, levels)) == {0, 1}
        for level in levels:
            if fold(level) in ("true", "yes", "y") or (is_zero_one and number_of(level) == 1):
                return level
        if self.times and None in map(number_of, levels):
            # Taking the censored for the events would give ratios that look right.
            raise InputError(
                f"say which value of '{outcome.name}' is the event, {quoted(levels)}, with --event"
            )
        self.notices.append(f"the event is {outcome.name} = '{levels[1]}'; change it with --event")
        return levels[1]


def ask_for_names(query: Query[Answer], subject: str, needed: str) -> Procedure[Mapping[str, Json]]:
    answer = yield from query.ask(f"comparing the {subject}", optional=True)
    if answer.refused:
        site, reason = next(iter(answer.refused.items()))
        raise RefusalError(
            f"site '{site}' withholds its {subject}' names ({reason}); give the study a codebook "
            f"that lists {needed}, which `dissd codebook` can draft"
        )
    return answer.info


def _uses(factors: list[Factor]) -> dict[str, set[str]]:
    """How the model uses each column: as `labels`, as `numbers`, or `plain` as it comes."""
    uses: dict[str, set[str]] = {}
    for factor in factors:
        is_plain = factor.column is not None and factor.role != "offset"
        tested = {node.column for node in walk(factor.node) if isinstance(node, IsLevel)}
        for name in factor.columns:
            as_labels = factor.is_labels or name in tested
            use = "labels" if as_labels else "plain" if is_plain else "numbers"
            uses.setdefault(name, set()).add(use)
    return uses


def _level(name: str, entry: Entry, label: str) -> str:
    position = Levels(entry.levels, entry.aliases).find(label)
    if position < 0:
        raise InputError(f"'{name}' has no level '{label}'; {suggestion(label, entry.levels)}")
    return entry.levels[position]


def _with_levels(entry: Entry, factor: Factor) -> Entry:
    """The entry under C(..., levels=[...]), whose first level is the reference."""
    levels = Levels(factor.levels)
    known = {alias: levels.find(level) for alias, level in entry.aliases.items()}
    aliases = {alias: factor.levels[k] for alias, k in known.items() if k >= 0}
    return replace(entry, levels=factor.levels, reference=None, aliases=aliases)
