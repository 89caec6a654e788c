"""A model's linear predictor in a form that can be worked out by hand.

A spline or a polynomial becomes ordinary polynomials between its knots.
"""

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from dissd.data.design.bases import Spline
from dissd.data.design.coding import Block, Part
from dissd.data.design.factors import Transform
from dissd.results.model import Model
from dissd.support.types import Floats


@dataclass(frozen=True)
class Piece:
    """Between `low` and `high`, the sum of each coefficient times (x - `origin`) to its power."""

    low: float
    high: float
    origin: float
    coefficients: Floats


@dataclass(frozen=True)
class Curve:
    argument: str
    times: list[str]
    """The columns that multiply it, in an interaction."""
    pieces: list[Piece]


def curves(model: Model, block: Block, slopes: Floats) -> Iterator[Curve]:
    """A block's part in the predictor: a curve of its first basis for each other column."""
    at = next(k for k, part in enumerate(block.parts) if part.is_basis)
    others = [part for k, part in enumerate(block.parts) if k != at]
    weights = np.moveaxis(slopes.reshape([len(p.names) for p in block.parts], order="F"), at, -1)
    for index in np.ndindex(weights.shape[:-1]):
        if weights[index].any():
            names = [part.names[k] for part, k in zip(others, index, strict=True)]
            yield curve(model, block.parts[at], weights[index], names)


def curve(model: Model, part: Part, weights: Floats, times: list[str]) -> Curve:
    node = part.factor.node
    assert isinstance(node, Transform)
    basis, state = node.basis, model.design.plan.learned.get(node.code, {})
    spans = [
        (
            -math.inf,
            math.inf,
            state.get("centre", [0.0])[0],
            state.get("scale", [1.0])[0],
            basis.width,
        )
    ]
    if isinstance(basis, Spline):
        knots = np.array(state.get("knots", basis.knots), np.float64).tolist()
        spans = [(a, b, a, b - a, basis.degree) for a, b in pairwise(knots)]
        if basis.natural:
            reach = knots[-1] - knots[0]
            spans = [
                (-math.inf, knots[0], knots[0], -reach, 1),
                *spans,
                (knots[-1], math.inf, knots[-1], reach, 1),
            ]
        else:  # The outer pieces go on.
            spans[0] = (-math.inf, *spans[0][1:])
            spans[-1] = (spans[-1][0], math.inf, *spans[-1][2:])
    pieces = []
    for low, high, origin, step, degree in spans:
        shares = np.linspace(0, 1, degree + 1)
        heights = basis.apply(origin + step * shares, state).reshape(len(shares), -1) @ weights
        fitted = np.linalg.solve(np.vander(shares, increasing=True), heights)
        fitted[np.abs(fitted) < 1e-11 * np.abs(fitted).max()] = 0.0
        pieces.append(Piece(low, high, origin, fitted / step ** np.arange(degree + 1)))
    call = ast.parse(node.code, mode="eval").body
    assert isinstance(call, ast.Call)
    return Curve(ast.unparse(call.args[0]), times, pieces)
