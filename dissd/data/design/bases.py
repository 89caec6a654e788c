"""Transforms whose values depend on the whole study: centres, scales, polynomials and splines.

Each holds the arguments that the user wrote. What it learned from the sites is a `State`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dissd.data.tables import limits
from dissd.support.errors import InputError
from dissd.support.types import Floats

State: TypeAlias = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Scale:
    centre: bool = True
    rescale: bool = True
    ddof: int = 0
    width = 1

    @property
    def sizes(self) -> dict[str, int]:
        """How many numbers of each name must be learned."""
        return {"centre": 1, "scale": 1}

    def apply(self, x: Floats, state: State) -> Floats:
        return (x - state["centre"][0]) / state["scale"][0]


@dataclass(frozen=True)
class Polynomial:
    """Orthonormal over the study's rows, as in R, or raw powers."""

    width: int
    raw: bool

    @property
    def sizes(self) -> dict[str, int]:
        weights = (self.width + 1) * self.width
        return {} if self.raw else {"centre": 1, "scale": 1, "weights": weights}

    def apply(self, x: Floats, state: State) -> Floats:
        if self.raw:
            return _powers(x, self.width)[:, 1:]
        weights = np.reshape(state["weights"], (self.width + 1, self.width))
        return np.asarray(self.summands(x, state)[:, : self.width + 1] @ weights)

    def summands(self, x: Floats, state: State) -> Floats:
        return _powers((x - state["centre"][0]) / state["scale"][0], 2 * self.width)

    def weights(self, totals: Floats) -> list[float]:
        """Gram-Schmidt on the powers, from the totals of `summands`."""
        order = np.arange(self.width + 1)
        gram = totals[order[:, None] + order]
        norms = np.sqrt(np.diag(gram))
        if np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] < 1e-11:
            raise InputError("its column has too few distinct values; lower the degree")
        return [float(v) for v in np.linalg.inv(np.linalg.cholesky(gram)).T[:, 1:].ravel()]


@dataclass(frozen=True)
class Spline:
    """A B-spline basis, or with `natural` the natural cubic basis of Wood (2006, section 4.1.2)."""

    knots: tuple[float | None, ...]
    """From the lower bound to the upper. None stands for a quantile of the study's rows."""
    natural: bool = False
    degree: int = 3
    full: bool = False
    """Whether the columns add up to one, and so span the intercept."""

    @property
    def width(self) -> int:
        return len(self.knots) + (0 if self.natural else self.degree - 1) - (not self.full)

    @property
    def sizes(self) -> dict[str, int]:
        knots = {"knots": len(self.knots)} if None in self.knots else {}
        return knots | ({"means": len(self.knots)} if self.natural and not self.full else {})

    def apply(self, x: Floats, state: State) -> Floats:
        basis = self.summands(x, state)
        if self.full:
            return basis
        if not self.natural:
            return basis[:, 1:]
        rotation = np.linalg.qr(np.reshape(state["means"], (-1, 1)), mode="complete")[0]
        return np.asarray(basis @ rotation[:, 1:])

    def summands(self, x: Floats, state: State) -> Floats:
        """The whole basis. Past the bounds a natural spline is straight and a B-spline goes on."""
        from scipy.interpolate import BSpline, CubicSpline

        knots = np.array(state.get("knots", self.knots), float)
        if self.natural:
            curves = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
            inside = np.clip(x, knots[0], knots[-1])
            return np.asarray(curves(inside) + (x - inside)[:, None] * curves(inside, 1))
        padded = np.pad(knots, self.degree, mode="edge")
        return np.asarray(BSpline(padded, np.eye(len(knots) + self.degree - 1), self.degree)(x))


Basis: TypeAlias = Scale | Polynomial | Spline

# The arguments after the column, in the order and with the defaults that patsy gives them.
_SCALE = {"center": True, "rescale": True, "ddof": 0}
_BOUNDS = {"lower_bound": None, "upper_bound": None}
SIGNATURES: dict[str, dict[str, Any]] = {
    "center": {},
    "scale": _SCALE,
    "standardize": _SCALE,
    "poly": {"degree": 1, "raw": False},
    "bs": {"df": None, "knots": None, "degree": 3, "include_intercept": False, **_BOUNDS},
    "cr": {"df": None, "knots": None, **_BOUNDS, "constraints": None},
}


def make_basis(function: str, given: Mapping[str, Any]) -> Basis:
    if function == "center":
        return Scale(rescale=False)
    if function in ("scale", "standardize"):
        return Scale(_flag(given, "center"), _flag(given, "rescale"), _whole(given, "ddof", 0, 1))
    if function == "poly":
        return Polynomial(_whole(given, "degree", 1, limits.DEGREE), _flag(given, "raw"))
    if function == "bs":
        degree, full = _whole(given, "degree", 1, limits.DEGREE), _flag(given, "include_intercept")
        return Spline(_knots(given, degree + full), False, degree, full)
    if given["constraints"] not in (None, "center"):
        raise InputError('constraints can only be "center"')
    full = given["constraints"] is None
    return Spline(_knots(given, 1 + full), True, 3, full)


def check_state(basis: Basis, state: State) -> None:
    """Refuse learned values that the transform could not use."""
    for name, values in state.items():
        if len(values) != basis.sizes.get(name) or not np.isfinite(values).all():
            raise InputError(f"its learned '{name}' does not fit it")
    if min(state.get("scale", [1.0])) <= 0:
        raise InputError("its column is constant, so it has no scale; leave the term out")
    if (np.diff(state.get("knots", [])) <= 0).any():
        raise InputError(
            "its knots coincide or lie outside its bounds, as happens when many values are tied; "
            "lower df, or give knots=[...]"
        )


def _knots(given: Mapping[str, Any], least_df: int) -> tuple[float | None, ...]:
    inner: list[Any]
    if given["knots"] is not None:
        inner = given["knots"]
        if not isinstance(inner, list) or not all(map(_is_number, inner)):
            raise InputError("knots must be a list of numbers")
        if len(inner) + least_df > limits.SPLINE_COLUMNS:
            raise InputError(f"a spline may have at most {limits.SPLINE_COLUMNS} columns")
        if given["df"] not in (None, len(inner) + least_df):
            raise InputError("df does not fit the number of knots; give only one of them")
        inner = sorted(inner)
    elif given["df"] is None:
        raise InputError("it needs df or knots")
    else:
        inner = [None] * (_whole(given, "df", least_df, limits.SPLINE_COLUMNS) - least_df)
    knots = (given["lower_bound"], *inner, given["upper_bound"])
    known = [knot for knot in knots if knot is not None]
    if not all(map(_is_number, known)) or (np.diff(known) <= 0).any():
        raise InputError("its knots must be distinct numbers between its bounds")
    return knots


def _powers(x: Floats, degree: int) -> Floats:
    return np.asarray(np.vander(x, degree + 1, increasing=True), np.float64)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _whole(given: Mapping[str, Any], name: str, low: int, high: int) -> int:
    value = given[name]
    if type(value) is not int or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}")
    return value


def _flag(given: Mapping[str, Any], name: str) -> bool:
    value = given[name]
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False")
    return value
