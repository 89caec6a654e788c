"""The pieces of a formula, such as `log(age)`, checked against a fixed list of transforms.

Python only parses a piece. Its syntax tree is translated into the nodes below, which are all that
can ever be computed, and nothing reaches `eval`.
"""

import ast
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dissd.data.design.bases import SIGNATURES, Basis, make_basis
from dissd.data.tables import limits
from dissd.data.tables.names import label_of, tidy
from dissd.support.errors import InputError
from dissd.support.wording import shorten

_ONE_ARGUMENT = "log log2 log10 log1p exp expm1 sqrt abs sin cos tanh arcsinh floor ceil"
FUNCTIONS: dict[str, Any] = {
    name: getattr(np, name) for name in [*_ONE_ARGUMENT.split(), "minimum", "maximum"]
}
_ARITHMETIC: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, Any] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_LOGIC: dict[type, Any] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
_ALLOWED = ", ".join(["C", "I", "Q", "offset", *SIGNATURES, *FUNCTIONS])


@dataclass(frozen=True)
class Variable:
    column: str


@dataclass(frozen=True)
class IsLevel:
    column: str
    level: str


@dataclass(frozen=True)
class Operation:
    function: Callable[..., Any]
    arguments: tuple["Node", ...]
    is_condition: bool = False


@dataclass(frozen=True)
class Transform:
    code: str
    basis: Basis
    argument: "Node"


Node: TypeAlias = float | Variable | IsLevel | Operation | Transform


@dataclass(frozen=True)
class Factor:
    """What a formula's operators combine. Its name is its code, or a plain column's name."""

    name: str
    node: Node
    role: str = "code"
    """`column` (plain), `code`, `category` (inside C), `offset` or `strata`."""
    reference: str | None = None
    levels: tuple[str, ...] = ()

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls(name, Variable(name), "column")

    @classmethod
    def of_strata(cls, column: str) -> "Factor":
        return cls(f"strata({column})", Variable(column), "strata")

    @property
    def is_labels(self) -> bool:
        """Whether its column has levels, even if they look like numbers."""
        return self.role in ("category", "strata")

    @classmethod
    def of_code(cls, code: str) -> "Factor":
        try:
            factor = _factor(code, _syntax_tree(code))
            if not factor.columns:
                raise InputError("it names no column")
        except InputError as error:
            raise InputError(f"the formula cannot use {shorten(code)}: {error.message}") from None
        return factor

    @property
    def column(self) -> str | None:
        """The column, if the factor takes it as it is."""
        return self.node.column if isinstance(self.node, Variable) else None

    @property
    def columns(self) -> list[str]:
        return [node.column for node in walk(self.node) if isinstance(node, Variable | IsLevel)]


Term: TypeAlias = tuple[Factor, ...]


def walk(node: Node) -> Iterator[Node]:
    yield node
    if isinstance(node, Operation):
        for argument in node.arguments:
            yield from walk(argument)
    elif isinstance(node, Transform):
        yield from walk(node.argument)


def is_condition(node: Node) -> bool:
    return isinstance(node, IsLevel) or (isinstance(node, Operation) and node.is_condition)


def _syntax_tree(code: str) -> ast.expr:
    if len(code) > limits.EXPRESSION_CHARACTERS:
        raise InputError(f"it is longer than {limits.EXPRESSION_CHARACTERS:,} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError('it is not a valid expression; quote odd names as Q("name")') from None


def _factor(code: str, tree: ast.expr) -> Factor:
    function = _function_name(tree)
    if not isinstance(tree, ast.Call) or function not in ("C", "offset"):
        return Factor(code, _node(tree, 0))
    if function == "offset":
        return Factor(code, _node(_only(tree, 1)[0], 1), "offset")
    given = _bind(tree, {"contrast": None, "levels": None, "reference": None})
    node = _node(tree.args[0], 1)
    if not isinstance(node, Variable):
        raise InputError("C takes a column's name")
    reference, contrast = given["reference"], given["contrast"]
    if isinstance(contrast, ast.Call) and _function_name(contrast) == "Treatment":
        written = [*contrast.args, *(k.value for k in contrast.keywords if k.arg == "reference")]
        if len(written) + (reference is not None) > 1 or len(contrast.keywords) > len(written):
            raise InputError("Treatment takes one reference level")
        reference = written[0] if written else reference
    elif contrast is not None and getattr(contrast, "id", None) != "Treatment":
        raise InputError('the only contrast is Treatment("level")')
    levels = [] if given["levels"] is None else _literal(given["levels"])
    if not isinstance(levels, list) or len(set(map(_label, levels))) < len(levels):
        raise InputError("levels must be a list of distinct labels")
    chosen = None if reference is None else _label(_literal(reference))
    return Factor(code, node, "category", chosen, tuple(map(_label, levels)))


def _node(tree: ast.expr, depth: int) -> Node:
    if depth > limits.EXPRESSION_DEPTH:
        raise InputError(f"it is nested more than {limits.EXPRESSION_DEPTH} deep")
    match tree:
        case ast.Name(name):
            return Variable(name)
        case ast.Constant(int() | float() as number) if abs(number) < 1e300:
            return float(number)
        case ast.BinOp(left, operator, right):
            return _operation(operator, [_node(left, depth + 1), _node(right, depth + 1)])
        case ast.UnaryOp(operator, operand):
            return _operation(operator, [_node(operand, depth + 1)])
        case ast.Compare(left, [operator], [ast.Constant(str(level))]):
            return _level_test(_node(left, depth + 1), operator, level)
        case ast.Compare(left, [operator], [right]):
            return _operation(operator, [_node(left, depth + 1), _node(right, depth + 1)])
        case ast.Call():
            return _call(tree, depth)
    raise InputError(
        "only columns, numbers, arithmetic, single comparisons and listed transforms are allowed; "
        'quote odd names as Q("name")'
    )


def _operation(operator: ast.AST, arguments: list[Node]) -> Node:
    kind = type(operator)
    if kind in _ARITHMETIC:
        return Operation(_ARITHMETIC[kind], tuple(arguments))
    if kind in _COMPARISONS:
        return Operation(_COMPARISONS[kind], tuple(arguments), True)
    if kind in _LOGIC and all(map(is_condition, arguments)):
        return Operation(_LOGIC[kind], tuple(arguments), True)
    raise InputError("use + - * / ** on numbers, and & | ~ on comparisons in brackets")


def _level_test(left: Node, operator: ast.cmpop, level: str) -> Node:
    if not isinstance(left, Variable) or not isinstance(operator, ast.Eq | ast.NotEq):
        raise InputError('compare text as column == "level" or column != "level"')
    test = IsLevel(left.column, tidy(level))
    return test if isinstance(operator, ast.Eq) else Operation(np.logical_not, (test,), True)


def _call(call: ast.Call, depth: int) -> Node:
    function = _function_name(call)
    if function == "Q":
        name = _literal(_only(call, 1)[0])
        if not isinstance(name, str):
            raise InputError("Q takes a column's name in quotes")
        return Variable(tidy(name))
    if function == "I":
        inner = _node(_only(call, 1)[0], depth + 1)
        return Operation(np.positive, (inner,)) if isinstance(inner, Variable) else inner
    if function in FUNCTIONS:
        arguments = _only(call, FUNCTIONS[function].nin)
        return Operation(FUNCTIONS[function], tuple(_node(a, depth + 1) for a in arguments))
    if function in ("C", "offset") or (depth and function in ("poly", "bs", "cr")):
        raise InputError(f"{function} cannot stand inside another transform")
    if function not in SIGNATURES:
        raise InputError(f"the transforms allowed are {_ALLOWED}")
    defaults = SIGNATURES[function]
    written = _bind(call, dict.fromkeys(defaults))
    given = {k: defaults[k] if tree is None else _literal(tree) for k, tree in written.items()}
    argument = _node(call.args[0], depth + 1)
    if any(isinstance(node, Transform) for node in walk(argument)):
        raise InputError("one transform that learns from the data cannot hold another")
    return Transform(ast.unparse(call), make_basis(function, given), argument)


def _function_name(tree: ast.expr) -> str:
    match tree:
        case ast.Call(ast.Name(name)):
            return name
        case ast.Call(ast.Attribute(ast.Name("np" | "numpy"), name)) if name in FUNCTIONS:
            return name
    return ""


def _only(call: ast.Call, count: int) -> list[ast.expr]:
    if len(call.args) != count or call.keywords:
        raise InputError(f"{_function_name(call)} takes {('one value', 'two values')[count - 1]}")
    return call.args


def _bind(call: ast.Call, names: Mapping[str, None]) -> dict[str, ast.expr | None]:
    """The arguments after the first, by name."""
    pairs = [*zip(names, call.args[1:], strict=False), *((k.arg, k.value) for k in call.keywords)]
    given = {str(name): tree for name, tree in pairs}
    if (
        not call.args
        or len(given) != len(call.args) + len(call.keywords) - 1
        or given.keys() - names
    ):
        rest = ", then " + ", ".join(names) if names else ""
        raise InputError(f"{_function_name(call)} takes a column{rest}")
    return {**names, **given}


def _literal(tree: ast.expr) -> Any:
    match tree:
        case ast.Constant(str() | int() | float() | None as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
        case ast.List(items) | ast.Tuple(items):
            return [_literal(item) for item in items]
    raise InputError("a transform's settings must be plain numbers, quoted text or lists of them")


def _label(value: Any) -> str:
    if not isinstance(value, str | int | float):
        raise InputError("a level must be a number or quoted text")
    return label_of(value) if isinstance(value, float) else tidy(str(value))
