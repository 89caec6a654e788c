"""The one request of the private method: bounded sums, each with noise and a cost.

A row's standardised terms x, after a leading 1, become z = Wx. Its weight ω = min(1, r² / |z|²)
ignores the outcome, so a correct model's equations stay unbiased. ψ and w are the slope and the
curvature of its loss.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dissd.data.design.design import Design
from dissd.data.design.factors import walk
from dissd.families import Loss
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, MalformedError, Shape
from dissd.protocol.private_options import LOSSES
from dissd.protocol.queries.model import DesignQuery
from dissd.support.errors import InputError, refuse_unknown
from dissd.support.types import Floats, Ints

GRID = 2**24
"""A row's part of a release is a vector of whole numbers, and at most this long."""
LADDER = 2.0 ** np.linspace(-7, 3, 51)[:-1]
"""The edges between which sizes are counted."""

COUNTS = ("norms", "residuals", "outcome")
"""Rows by |z| / √d, by |residual| / cap, and by the signed residual between the `edges`."""
VECTORS = ("gradient", "means", "spreads", "gains", "variances")
"""The sums of ωψz and ωz; and, with each row's part clipped, of ωz², ωwzx and ω²ψ²z²."""
MATRICES = ("hessian", "moments", "meat")
"""The sums of ωwzz′, ωzz′ and ω²ψ²zz′, as upper triangles with √2 times the other entries."""

MOST_EXCHANGES = 9
"""In one fit, besides the hello."""
MOST_TERMS, MOST_MATRIX_WIDTH = 2_000, 101
_MOST_ENTRIES, _MOST_EDGES = 200_000, 200
_MOST_STEPS, _LONGEST_DESIGN = 5_000, 500_000
_LEAST_COST, _MOST_COST = 10**3, 10**14
"""Between these, the noise spans many steps of the grid, and a float64 holds it exactly."""
_DESIGN_KEYS = ("format", "outcome", "kind", "intercept", "terms", "event", "columns")


@dataclass(frozen=True, kw_only=True)
class Private(DesignQuery[dict[str, Floats]]):
    action = "query.private"
    disclosure = Disclosure(
        title="Bounded sums with noise",
        contents="with --private, sums to which each row adds a bounded part, with noise: counts "
        "of rows by size and by residual, means, spreads, gradients, Hessians and the gradient's "
        "variance",
    )

    loss: Loss
    """Only its name counts. The residuals of both location losses are cut at `cap`."""
    costs: dict[str, int]
    """The releases, each with its cost in `zcdp.UNIT`s. With none, a site only checks the rest."""
    reserve: int
    """What the study has yet to spend, this request included. A site with less refuses."""
    scaling: Floats
    """Centres and spreads of the design's terms."""
    beta: Floats
    matrix_values: Floats
    matrix_columns: Ints
    matrix_starts: Ints
    radius: float
    cap: float
    edges: Floats

    @cached_property
    def matrix(self) -> csr_array:
        """W, with a row for each entry of z."""
        parts = self.matrix_values, self.matrix_columns, self.matrix_starts
        matrix = csr_array(parts, shape=(self.width, len(self.beta)), copy=True)
        matrix.check_format()
        return matrix

    @property
    def width(self) -> int:
        return len(self.matrix_starts) - 1

    @property
    def cost(self) -> int:
        return sum(self.costs.values())

    def sensitivity(self, release: str) -> float:
        """The longest that one row's part can be. It depends on the request alone."""
        slope, curvature = (1.0, 0.25) if self.loss.has_link else (self.cap, 1.0)
        radius, by_term = self.radius, 2 * self.radius**2 / math.sqrt(self.width)
        bounds = {
            "gradient": radius * slope,
            "means": radius,
            "spreads": by_term,
            "gains": by_term * curvature,
            "variances": by_term * slope**2,
            "hessian": radius**2 * curvature,
            "moments": radius**2,
            "meat": (radius * slope) ** 2,
        }
        return 1.0 if release in COUNTS else bounds[release]

    def sums(self) -> Mapping[str, Shape]:
        sizes = dict.fromkeys(VECTORS, self.width)
        sizes |= dict.fromkeys(MATRICES, self.width * (self.width + 1) // 2)
        sizes |= dict.fromkeys(COUNTS, len(LADDER) + 1) | {"outcome": len(self.edges) + 1}
        return {release: (sizes[release],) for release in self.costs}

    def read(self, answer: Answer) -> dict[str, Floats]:
        """The totals in their own units."""
        totals = {name: answer.totals[name] * self.sensitivity(name) / GRID for name in self.costs}
        for name in totals.keys() & MATRICES:
            upper = np.zeros((self.width, self.width))
            upper[np.triu_indices(self.width)] = totals[name]
            totals[name] = (upper + upper.T) / np.where(np.eye(self.width), 2, math.sqrt(2))
        return totals

    def check(self) -> None:
        """Refuse what a site cannot answer, before it looks at any row."""
        if self.loss.name not in LOSSES:
            raise InputError(f"--private does not go with --loss {self.loss.name}")
        design = Design.from_text(self.design)
        check_design(design)
        refuse_unknown(self.costs, (*COUNTS, *VECTORS, *MATRICES), "release")
        terms, arrays = len(design.terms), (self.scaling, self.beta, self.matrix_values, self.edges)
        _require(design.plan.outcome_kind == ("binary" if self.loss.has_link else "number"), "loss")
        _require(all(np.isfinite(array).all() for array in arrays), "numbers")
        _require(all(_LEAST_COST <= cost <= _MOST_COST for cost in self.costs.values()), "costs")
        _require(self.scaling.shape == (2, terms) and self.beta.shape == (terms + 1,), "terms")
        _require(all(1e-50 < size < 1e50 for size in (self.radius, self.cap)), "bounds")
        _require(self.edges.ndim == 1 and len(self.edges) <= _MOST_EDGES, "edges")
        _require(bool((self.edges[1:] > self.edges[:-1]).all()), "edges")
        try:
            _require(self.matrix.nnz <= _MOST_ENTRIES and 0 < self.width <= terms + 1, "matrix")
        except (ValueError, TypeError):
            _require(False, "matrix")
        _require(self.width <= MOST_MATRIX_WIDTH or not self.costs.keys() & MATRICES, "matrix")
        _require(self.width == terms or "gains" not in self.costs, "matrix")


def check_design(design: Design) -> None:
    """Refuse a design in which a row's terms could depend on anything but its own cells."""
    if learning := list(design.plan.transforms):
        raise InputError(
            f"--private does not go with {learning[0]}: it learns from the rows; write its "
            "numbers out, as in I(age - 60) or bs(age, knots=[60], lower_bound=18, upper_bound=99)"
        )
    if others := [key for key in json.loads(design.text) if key not in _DESIGN_KEYS]:
        raise InputError(f"--private does not go with a model's {others[0]}; leave that out")
    factors = [design.plan.formula.outcome, *(p.factor for b, _ in design.spans for p in b.parts)]
    steps = sum(1 for factor in factors for _ in walk(factor.node))
    if steps > _MOST_STEPS or len(design.text) > _LONGEST_DESIGN:
        raise InputError("the model is too long for --private, whose replies must keep a schedule")
    if not design.intercept or not 0 < len(design.terms) <= MOST_TERMS:
        raise InputError(f"--private needs an intercept, and from 1 to {MOST_TERMS:,} other terms")


def _require(condition: bool, subject: str) -> None:
    if not condition:
        raise MalformedError(f"no private release has such {subject}")
