"""Agreeing on a comparison's columns: one design, led by the treatment, and the controls'."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from dissd.data.design.design import Design
from dissd.data.design.factors import Factor
from dissd.data.design.formula import Formula, ParsedFormula
from dissd.data.design.plan import WITH_EVENT, Plan
from dissd.data.survey.survey import Survey
from dissd.data.tables.codebook import Codebook, Entry
from dissd.data.tables.names import fold, suggestion
from dissd.protocol.messages import Procedure
from dissd.protocol.options import Options
from dissd.protocol.queries.columns import Columns
from dissd.strategy.compare.choices import Choices
from dissd.strategy.prepare.codes import LabelledDesign
from dissd.strategy.prepare.columns import agree_on_design, ask_for_names
from dissd.support.errors import InputError
from dissd.support.wording import listed

_DAYS = "_days"
"""After an outcome's name, its time, as `dissd extract` writes it."""


@dataclass(frozen=True)
class Agreement:
    design: Design
    controls: tuple[Design, ...]
    notices: list[str]

    @property
    def control_texts(self) -> list[str]:
        return [control.text for control in self.controls]


def agree(
    choices: Choices,
    book: Codebook | None,
    unlearned: Callable[[Options, Codebook | None], Procedure[Design]] | None = None,
) -> Procedure[Agreement]:
    """A preview gives `unlearned`, its way to a design without asking for any sum."""
    model, treatment, said = choices.model, choices.treatment, list[str]()
    parsed = None if model.formula is None else ParsedFormula(model.formula)
    left = [f.columns[0] for f in (parsed.outcome, *parsed.times)] if parsed else []
    left = left or [name for name in (model.outcome, model.time) if name]
    if fold(treatment) in map(fold, [*left, *model.exclude, model.cluster or ""]):
        raise InputError(f"'{treatment}' is the treatment, and cannot have a second role")
    is_open = parsed is None or parsed.has_dot
    names: dict[str, str] = {}
    if choices.negative_control or is_open:
        names = {fold(name): name for name in (yield from _names(book))}
    times = _controls(choices, names, left)
    unused = [*times, *filter(None, times.values())]
    if is_open and len(left) == 1 and (days := names.get(fold(left[0] + _DAYS))):
        said.append(f"left out '{days}', which is the time of the outcome and no confounder")
        unused.append(days)

    entry, entries = yield from _arms_and_controls(choices, list(times), book, said)
    if parsed is None:
        options = replace(model, exclude=(*model.exclude, *unused))
    else:
        less = "".join(f" - {_quoted(name)}" for name in unused) * is_open
        options = replace(model, formula=f"{model.formula} + {_quoted(treatment)}{less}")
    if unlearned is None:
        design, notices = yield from agree_on_design(options, book)
        said += notices
    else:
        design = yield from unlearned(options, book)
    led = _led_by(design, treatment, entry, unused)
    design = LabelledDesign(led.plan, design.labels) if isinstance(design, LabelledDesign) else led
    return Agreement(design, _control_designs(design.plan, times, entries, said), said)


def _names(book: Codebook | None) -> Procedure[list[str]]:
    if book is not None and not book.partial:
        return list(book.columns)
    info = yield from ask_for_names(Columns(columns=None, required=[]), "columns", "each column")
    return list(Survey(info).names)


def _controls(choices: Choices, names: dict[str, str], left: list[str]) -> dict[str, str | None]:
    """Each negative control, with the column of its time if it has one."""
    ending = left[-1][len(left[0]) :] if left[-1].startswith(left[0]) else ""
    endings, roles = list(filter(None, [ending, _DAYS])), {*map(fold, [*left, choices.treatment])}
    found: dict[str, str | None] = {}
    for pattern in choices.negative_control:
        if (key := fold(pattern)) in roles:
            raise InputError(f"'{pattern}' is the outcome or the treatment, and so no control")
        keys = [key] if key in names else [k for k in names if fnmatchcase(k, key)]
        if not (keys := [k for k in keys if k not in roles]):
            hint = suggestion(pattern, names.values())
            raise InputError(f"no column matches the negative control '{pattern}'; {hint}")
        for name in (names[k] for k in keys):
            found[name] = next(filter(None, (names.get(fold(name + e)) for e in endings)), None)
    return {name: time for name, time in found.items() if name not in found.values()}


def _arms_and_controls(
    choices: Choices, controls: list[str], book: Codebook | None, said: list[str]
) -> Procedure[tuple[Entry, dict[str, Entry]]]:
    """The treatment as two levels, the treated last, and the rules for reading the controls."""
    formula = f"{_quoted(choices.treatment)} ~ {' + '.join(['1', *map(_quoted, controls)])}"
    options = Options(loss="logistic", formula=formula, event=choices.treated)
    try:
        design, notices = yield from agree_on_design(options, book)
    except InputError as error:
        raise type(error)(_of_treatment(error.message, choices.treatment)) from None
    said += (_of_treatment(notice, choices.treatment) for notice in notices if "--event" in notice)
    entry = design.plan.entries.get(design.plan.formula.outcome.columns[0], Entry())
    levels = tuple(sorted(entry.levels or ("0", "1"), key=lambda level: level == design.event))
    entry = replace(entry, type="category", levels=levels, reference=None, min=None, max=None)
    return entry, dict(design.plan.entries)


def _of_treatment(message: str, name: str) -> str:
    for old, new in (
        (_quoted(name), name),
        ("the outcome", "the treatment"),
        ("the event is", "the treated are those with"),
        ("--event", "--treated"),
        ("predict", "compare"),
    ):
        message = message.replace(old, new)
    return message


def _led_by(design: Design, treatment: str, entry: Entry, unused: list[str]) -> Design:
    plan, formula = design.plan, design.plan.formula
    if formula.offsets and plan.outcome_kind != "count":
        raise InputError("in a comparison an offset is a time at risk, and needs --loss poisson")
    if clash := [name for name in design.columns if fold(name) in map(fold, unused)]:
        raise InputError(
            f"{listed('column', clash)} cannot be both a confounder and a negative control"
        )
    name = next((c for c in design.columns if fold(c) == fold(treatment)), treatment)
    terms = [term for term in formula.terms if not all(f.columns == [name] for f in term)]
    if any(name in f.columns for term in [*terms, formula.offsets, formula.strata] for f in term):
        raise InputError(
            f"the formula lists the confounders, so it cannot combine '{treatment}' with others; "
            "for effects in subgroups, compare within each"
        )
    formula = replace(formula, terms=((Factor.of_column(name),), *terms), intercept=True)
    return Design(replace(plan, formula=formula, entries={**plan.entries, name: entry}))


def _control_designs(
    plan: Plan, times: dict[str, str | None], entries: dict[str, Entry], said: list[str]
) -> tuple[Design, ...]:
    """A control is of the outcome's kind. Without a time, that of a Cox model is a risk."""
    kind, untimed = plan.outcome_kind, [name for name, time in times.items() if time is None]
    if plan.formula.times and untimed:
        if len(untimed) < len(times):
            raise InputError(
                f"only some negative controls have a time; add '{untimed[0]}{_DAYS}' and the like"
            )
        said.append("the negative controls have no times, so their ratios are those of risks")
        kind = "binary"
    designs = []
    for name, time in times.items():
        entry, event = entries.get(name, Entry()), "1" if kind in WITH_EVENT else None
        if entry.levels:
            event = _event(name, entry, kind)
        timed = (Factor.of_column(time),) if time and kind == "survival" else ()
        formula = Formula(Factor.of_column(name), (), True, times=timed)
        own = Plan(formula, kind, event, {name: entry} if name in entries else {})
        designs.append(Design(replace(own, ties=plan.ties if timed else None)))
    return tuple(designs)


def _event(name: str, entry: Entry, kind: str) -> str:
    yes = [level for level in entry.levels if fold(level) in ("1", "true", "yes", "y")]
    if entry.reference is not None:
        yes = [level for level in entry.levels if level != entry.reference]
    if kind not in WITH_EVENT or len(entry.levels) != 2 or len(yes) != 1:
        wanted = "0 and 1, or no and yes" if kind in WITH_EVENT else "numbers"
        raise InputError(f"like the outcome, the negative control '{name}' must hold {wanted}")
    return yes[0]


def _quoted(name: str) -> str:
    return f"Q({name!r})"
