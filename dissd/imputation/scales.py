"""The scale on which a number is imputed: that of the formula, where draws could leave a domain."""

from dataclasses import dataclass

import numpy as np

from dissd.data.design.factors import Node, Operation, Variable, walk
from dissd.data.design.plan import Plan
from dissd.support.types import Floats

_LOGS = {np.log: 0.0, np.log2: 0.0, np.log10: 0.0, np.log1p: 1.0}
_LARGEST_LOG = 200.0


@dataclass(frozen=True)
class Scale:
    kind: str = "plain"
    """Or `log`, or `root`."""
    shift: float = 0.0
    """Added before either."""

    def forward(self, values: Floats) -> Floats:
        if self.kind == "plain":
            return values
        with np.errstate(all="ignore"):
            return np.asarray((np.log if self.kind == "log" else np.sqrt)(values + self.shift))

    def back(self, values: Floats) -> Floats:
        if self.kind == "log":
            return np.asarray(np.exp(np.minimum(values, _LARGEST_LOG)) - self.shift)
        return np.maximum(values, 0.0) ** 2 - self.shift if self.kind == "root" else values


def scales_of(plan: Plan) -> dict[str, Scale]:
    """For each column that the formula takes the logarithm or the root of."""
    found: dict[str, Scale] = {}
    for factor in plan.factors:
        for node in walk(factor.node) if factor.column is None else ():
            if not isinstance(node, Operation) or not (inner := _shifted(node.arguments[0])):
                continue
            name, shift = inner
            if node.function in _LOGS:
                found[name] = Scale("log", shift + _LOGS[node.function])
            elif node.function is np.sqrt:
                found.setdefault(name, Scale("root", shift))
    return found


def _shifted(node: Node) -> tuple[str, float] | None:
    """The column and the constant, if the node is `x`, `x + c` or `x - c`."""
    match node:
        case Variable(name):
            return name, 0.0
        case Operation(np.add, (Variable(name), float(shift)) | (float(shift), Variable(name))):
            return name, shift
        case Operation(np.subtract, (Variable(name), float(shift))):
            return name, -shift
    return None
