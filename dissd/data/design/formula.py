"""From a formula's text to its terms. Formulaic parses the operators, and nothing is evaluated."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from dissd.data.design.factors import Factor, Term
from dissd.data.design.r_spellings import advice_for
from dissd.data.tables import limits
from dissd.data.tables.names import fold, tidy
from dissd.support.errors import InputError
from dissd.support.wording import shorten

_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_QUOTED = re.compile(rf"{_STRING}|`[^`]*`")
_PIECE = re.compile(
    rf"{_STRING}|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)|[\w.]+|\*\*|//|[<>=!]=|\S"
)
_WORD = re.compile(r"[\w.]+\s*\(|[\w.]+|`[^`]*`")
_BINARY = {"+", "-", "*", "/", "**", "<", ">", "<=", ">=", "==", "!=", "&", "|"}
_ONE: Term = ()
_NO_TERMS = {"offset": "an offset", "strata": "strata(...)"}
"""The roles of what stands on the right but has no coefficient."""
_MISPLACED_INTERCEPT = (
    "the formula has - 1 or 0 inside brackets that are multiplied or taken away, which programs "
    "read differently; to leave out the intercept, end the formula with - 1"
)


@dataclass(frozen=True)
class Formula:
    outcome: Factor
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Factor, ...] = ()
    times: tuple[Factor, ...] = ()
    """In a Cox model, whose outcome is the event: the time, or the start and the stop."""
    strata: tuple[Factor, ...] = ()

    @property
    def left_side(self) -> tuple[Factor, ...]:
        return (self.outcome, *self.times)

    @property
    def outcome_columns(self) -> list[str]:
        """A row that lacks one of them is unlabelled."""
        return list(dict.fromkeys(name for factor in self.left_side for name in factor.columns))


class ParsedFormula:
    """A checked formula, whose `.` waits for the list of columns."""

    def __init__(self, text: str) -> None:
        if len(text) > limits.FORMULA_CHARACTERS:
            raise InputError(f"the formula passes {limits.FORMULA_CHARACTERS:,} characters")
        self._factors: dict[str, Factor | None] = {}
        self._times: dict[str, tuple[Factor, ...]] = {}
        sides = self._skeleton(text).split("~")
        outcome = self._factors.get(sides[0].strip())
        if len(sides) != 2 or outcome is None or not sides[1].strip():
            raise InputError("write the formula as: outcome ~ term + term, with one outcome")
        self.outcome, self.times = outcome, self._times.pop(sides[0].strip(), ())
        if self._times:
            raise InputError("Surv(...) belongs on the left of the ~")
        for factor in (outcome, *self.times):
            if factor.role not in ("column", "code"):
                raise InputError(f"{factor.name} cannot be the outcome; name its column")
        self._tree = _parse(sides[1])

    @property
    def has_dot(self) -> bool:
        return None in self._factors.values()

    @property
    def factors(self) -> list[Factor]:
        """All that the text names, the outcome first."""
        return [*filter(None, self._factors.values()), *self.times]

    def removed(self) -> list[str]:
        """The columns that the text names only to take them away, as in `. - id`."""
        formula = self.expand(["\0", "\1"])  # Stand-ins for whatever the dot will be.
        kept = [*formula.left_side, *formula.offsets, *formula.strata]
        kept += [factor for term in formula.terms for factor in term]
        used = {name for factor in kept for name in factor.columns}
        return [f.column for f in self.factors if f.column and f.column not in used]

    def expand(self, candidates: Sequence[str] = ()) -> Formula:
        """The terms, with `.` standing for the candidate columns."""
        written = {fold(f.columns[0]): f for f in self.factors if _identity(f)[0] == "column"}
        taken = {fold(name) for f in self.factors if f.role in _NO_TERMS for name in f.columns}
        taken |= {fold(name) for factor in self.times for name in factor.columns}
        dot = [
            written[fold(name)] if fold(name) in written else Factor.of_column(name)
            for name in candidates
            if fold(name) not in taken
        ]
        try:
            terms = self._terms(self._tree, [(factor,) for factor in dot])
        except RecursionError:
            raise InputError("the formula's brackets are nested too deeply") from None
        for factor in (f for term in terms if len(term) > 1 for f in term if f.role in _NO_TERMS):
            raise InputError(f"{_NO_TERMS[factor.role]} cannot be part of an interaction")
        # A start time may be a covariate, as age at entry is.
        for response, *others in (set(f.columns) for f in (self.outcome, *self.times[-1:])):
            if not others and any(response in f.columns for term in terms for f in term):
                raise InputError(
                    f"'{response}' is both the outcome and a covariate; remove it on the right"
                )
        offsets, strata = (
            tuple(term[0] for term in terms if term and term[0].role == role) for role in _NO_TERMS
        )
        kept = tuple(term for term in terms if term and term[0].role not in _NO_TERMS)
        return Formula(self.outcome, kept, _ONE in terms, offsets, self.times, strata)

    def _skeleton(self, text: str) -> str:
        """The operators, with a plain name in place of each factor."""
        masked = _masked(text)
        parts, done = [], 0
        while match := _WORD.search(masked, done):
            start, end = match.span()
            if match[0].endswith("("):
                end = _closing_bracket(masked, end)
            word, name = text[start:end], f"f{len(self._factors)}"
            if word.isdecimal():
                name = word
            elif inside := _arguments("Surv", word):
                if len(inside) not in (2, 3) or any(re.match(r"\w+\s*=(?!=)", a) for a in inside):
                    raise InputError("write Surv(time, event) or Surv(start, stop, event)")
                *times, self._factors[name] = map(_argument, inside)
                self._times[name] = tuple(times)
            elif inside := _arguments("strata", word):
                names = [f"f{len(self._factors) + k}" for k in range(len(inside))]
                self._factors.update(zip(names, map(_stratum, inside), strict=True))
                name = f"({' + '.join(names)})"
            else:
                self._factors[name] = _factor(word)
            parts += [text[done:start], f" {name} "]
            done = end
        skeleton = "".join([*parts, text[done:]])
        if stray := re.search(r"[^\sf0-9~+\-*/:^()]", skeleton):
            if advice := advice_for(skeleton):
                raise InputError(f"the formula cannot use {stray[0]!r} there; {advice}")
            raise InputError(
                f"the formula cannot use {stray[0]!r} there; its operators are ~ + - * : / ** "
                'and brackets. Put arithmetic inside I(...), and quote odd names as Q("name")'
            )
        return skeleton

    def _terms(self, tree: Any, dot: list[Term]) -> list[Term]:
        steps, tree = _sum(tree)
        first = [] if tree is None else self._product(tree, dot)
        terms = {_key(term): term for term in first}
        for symbol, operand in reversed(steps):
            if _drops_intercept(operand) and symbol == "+":
                terms.pop(_key(_ONE), None)
            elif _drops_intercept(operand):
                raise InputError(_MISPLACED_INTERCEPT)
            for term in self._terms(operand, dot):
                if symbol == "+":
                    terms.setdefault(_key(term), term)
                else:
                    terms.pop(_key(term), None)
            _check_count(len(terms))
        return list(terms.values())

    def _product(self, tree: Any, dot: list[Term]) -> list[Term]:
        if not hasattr(tree, "operator"):
            if tree.token == "1":
                return [_ONE]
            if tree.token not in self._factors:
                raise InputError(f"the number {tree.token} is not a term; put it inside I(...)")
            factor = self._factors[tree.token]
            return dot if factor is None else [(factor,)]
        if any(map(_drops_intercept, tree.args)):
            raise InputError(_MISPLACED_INTERCEPT)
        symbol, left = tree.operator.symbol, self._terms(tree.args[0], dot)
        if symbol in ("**", "^"):
            return _power(left, getattr(tree.args[1], "token", ""))
        right = self._terms(tree.args[1], dot)
        if symbol == ":":
            return _interact(left, right)
        if symbol == "*":
            return _distinct([*left, *right, *_interact(left, right)])
        everything = tuple(factor for term in left for factor in term)
        return _distinct([*left, *_interact([everything], right)])


def _sum(tree: Any) -> tuple[list[tuple[str, Any]], Any]:
    """A sum's steps from last to first, and its start. It is deep, so it is walked in a loop."""
    steps = []
    while hasattr(tree, "operator") and tree.operator.symbol in "+-":
        steps.append((tree.operator.symbol, tree.args[-1]))
        tree = tree.args[0] if len(tree.args) == 2 else None
    return steps, tree


def _drops_intercept(tree: Any) -> bool:
    """Whether a sum's last word on the intercept is to take it away."""
    for symbol, operand in _sum(tree)[0]:
        if getattr(operand, "token", None) == "1":
            return symbol == "-"
        if _drops_intercept(operand):
            return True
    return False


def _parse(skeleton: str) -> Any:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        return DefaultFormulaParser().get_ast(skeleton)
    except (FormulaicError, RecursionError):
        raise InputError(
            "the formula has a misplaced operator or bracket, or two terms with no operator "
            'between them; quote a name that holds spaces or signs as Q("name")'
        ) from None


def _closing_bracket(masked: str, start: int) -> int:
    depth = 1
    for position in range(start, len(masked)):
        depth += {"(": 1, ")": -1}.get(masked[position], 0)
        if depth == 0:
            return position + 1
    raise InputError("the formula has a bracket that is never closed")


def _masked(text: str) -> str:
    """With nothing inside quotes that could pass for an operator."""
    return _QUOTED.sub(lambda m: "`" + "_" * (len(m[0]) - 2) + "`", text)


def _arguments(function: str, word: str) -> list[str]:
    """The arguments of a call to this function. There are none in any other word."""
    name, bracket, inside = word[:-1].partition("(")
    if name.strip() != function or not bracket:
        return []
    depth, cuts = 0, [-1]
    for position, sign in enumerate(_masked(inside)):
        depth += {"(": 1, ")": -1}.get(sign, 0)
        cuts += [position] * (sign == "," and not depth)
    return [inside[a + 1 : b].strip() for a, b in pairwise([*cuts, len(inside)])]


def _argument(text: str) -> Factor:
    """A column, or arithmetic that needs no I(...) around it."""
    is_name = re.fullmatch(r"(?![\d.]+$)[\w.]+|`[^`]*`", text)
    return Factor.of_column(tidy(text.strip("`"))) if is_name else _coded(text)


def _stratum(text: str) -> Factor:
    if (column := _argument(text).column) is None:
        raise InputError("strata takes the names of columns")
    return Factor.of_strata(column)


def _factor(word: str) -> Factor | None:
    if word == ".":
        return None
    if word[0] in "\"'":
        raise InputError(f"quote a column's name as Q({shorten(word)})")
    if not word.endswith(")"):
        return Factor.of_column(tidy(word.strip("`")))
    return _coded(word)


def _coded(word: str) -> Factor:
    code = _QUOTED.sub(lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0], word)
    try:
        return Factor.of_code(_spaced(code))
    except InputError:
        if advice := advice_for(_masked(word)):
            raise InputError(f"the formula cannot use {shorten(word)}: {advice}") from None
        raise


def _spaced(code: str) -> str:
    """The code with the spacing of patsy's term names."""
    parts, after_value = [], False
    for piece in _PIECE.findall(code):
        is_value = piece[0].isalnum() or piece[0] in "_.\"'"
        if piece in _BINARY and after_value:
            parts.append(f" {piece} ")
        else:
            parts.append(", " if piece == "," else " " * (is_value and after_value) + piece)
        after_value = is_value or piece in ")]"
    return "".join(parts)


def _identity(factor: Factor) -> tuple[str, str]:
    """Equal for `age`, Q("age") and Q('age'), so that any of them takes another away."""
    if factor.column is not None and factor.role in ("column", "code"):
        return "column", factor.column
    return factor.role, factor.name


def _key(term: Term) -> frozenset[tuple[str, str]]:
    return frozenset(map(_identity, term))


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[tuple[str, str]], Term] = {}
    for term in terms:
        found.setdefault(_key(term), term)
    return list(found.values())


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    _check_count(len(left) * len(right) // 2)
    terms = [tuple({_identity(f): f for f in (*a, *b)}.values()) for a in left for b in right]
    if any(len(term) > limits.INTERACTION_ORDER for term in terms):
        raise InputError(f"an interaction may join at most {limits.INTERACTION_ORDER} factors")
    return _distinct(terms)


def _power(terms: list[Term], exponent: str) -> list[Term]:
    if exponent not in map(str, range(1, limits.INTERACTION_ORDER + 1)):
        raise InputError(f"** takes a whole number from 1 to {limits.INTERACTION_ORDER}")
    if len(terms) == 1 and exponent != "1":
        name = ":".join(factor.name for factor in terms[0])
        raise InputError(f"** and ^ cross terms; for a power write I({name} ** {exponent})")
    result = terms
    for _ in range(int(exponent) - 1):
        result = _distinct([*result, *_interact(terms, result)])
    return result


def _check_count(count: int) -> None:
    if count > limits.TERMS:
        raise InputError(f"the formula expands to more than {limits.TERMS:,} terms; simplify it")
