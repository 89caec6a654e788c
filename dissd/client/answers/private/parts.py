"""Each row's part of a private release, as whole numbers, and the exact sum of those parts.

A part must depend on its own row alone, to the last bit. A BLAS may round a row's product
differently when the number of rows changes, and a crafted matrix would magnify that. So a row's
numbers come only from elementwise arithmetic and from sparse products, which add in a fixed order.
"""

import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from dissd.protocol.queries.private import COUNTS, GRID, LADDER, Private
from dissd.support.types import Floats, Ints

_NUMBERS_AT_ONCE = 200_000
_SCALE = GRID * (1 - 1e-9)
"""A little short, so that rounding cannot push a part at its bound over it."""


def bounded_sums(query: Private, batches: Iterable[tuple[Floats, Floats]]) -> dict[str, Ints]:
    """Each release's sum on the grid. No row moves one by a vector longer than `GRID`."""
    sums = {name: np.zeros(shape, np.int64) for name, shape in query.sums().items()}
    step = max(_NUMBERS_AT_ONCE // max([len(query.beta), *map(len, sums.values())]), 1)
    with np.errstate(all="ignore"):
        for x, y in batches:
            for at in range(0, len(y), step):
                rows = _Parts(query, x[:, at : at + step], y[at : at + step])
                for name, total in sums.items():
                    if name in COUNTS:
                        total += GRID * np.bincount(getattr(rows, name)(), minlength=len(total))
                    else:
                        total += _on_grid(getattr(rows, name)())
    return sums


class _Parts:
    """A method for each release. It gives the rows' bins, or their parts over the sensitivity."""

    def __init__(self, query: Private, x: Floats, y: Floats) -> None:
        self.query, (centre, spread) = query, query.scaling[:, :, None]
        self.x = np.empty((len(x) + 1, len(y)))
        self.x[0] = 1.0
        np.divide(x - centre, spread, out=self.x[1:])
        self.z = query.matrix @ self.x / query.radius
        self.size = _squared_lengths(self.z)
        self.weight = 1 / np.maximum(self.size, 1.0)
        eta = (csr_array(query.beta[None]) @ self.x)[0]
        self.residual = y - eta
        if query.loss.has_link:
            mean = expit(eta)
            self.slope, self.curvature = mean - y, 4 * mean * (1 - mean)
        else:
            self.slope = np.clip(-self.residual / query.cap, -1.0, 1.0)
            self.curvature = 1.0 * (np.abs(self.slope) < 1)

    def norms(self) -> Ints:
        sizes = self.query.radius * np.sqrt(self.size / len(self.z))
        return np.asarray(np.searchsorted(LADDER, sizes))

    def residuals(self) -> Ints:
        return np.asarray(np.searchsorted(LADDER, np.abs(self.residual) / self.query.cap))

    def outcome(self) -> Ints:
        return np.asarray(np.searchsorted(self.query.edges, self.residual))

    def gradient(self) -> Floats:
        return np.asarray(self.weight * self.slope * self.z)

    def means(self) -> Floats:
        return np.asarray(self.weight * self.z)

    def spreads(self) -> Floats:
        return self._clipped(self.weight * self.z * self.z)

    def gains(self) -> Floats:
        return self._clipped(self.weight * self.curvature / self.query.radius * self.z * self.x[1:])

    def variances(self) -> Floats:
        return self._clipped(np.square(self.gradient()))

    def hessian(self) -> Floats:
        return np.asarray(self.weight * self.curvature * self._products)

    def moments(self) -> Floats:
        return np.asarray(self.weight * self._products)

    def meat(self) -> Floats:
        return np.asarray(np.square(self.weight * self.slope) * self._products)

    @cached_property
    def _products(self) -> Floats:
        """The upper triangle of zz′, scaled so that its length is |z|²."""
        z, width = self.z, len(self.z)
        products, start = np.empty((width * (width + 1) // 2, z.shape[1])), 0
        for k, entry in enumerate(z):
            products[start] = entry * entry
            np.multiply(
                math.sqrt(2) * entry, z[k + 1 :], out=products[start + 1 :][: width - k - 1]
            )
            start += width - k
        return products

    def _clipped(self, by_term: Floats) -> Floats:
        lengths = np.sqrt(_squared_lengths(by_term))
        return np.asarray(by_term / np.maximum(lengths, 2 / math.sqrt(len(by_term))))


def _squared_lengths(columns: Floats) -> Floats:
    return np.asarray((csr_array(np.ones((1, len(columns)))) @ (columns * columns))[0])


def _on_grid(parts: Floats) -> Ints:
    """The guarantee rests on this check alone: a part that is too long, or not finite, is zero.

    Whole numbers below 2⁵³ add exactly in float64, in any order.
    """
    parts *= _SCALE
    np.trunc(parts, out=parts)
    parts[:, ~(np.einsum("ij,ij->j", parts, parts) <= GRID**2)] = 0.0
    return np.asarray(parts.sum(axis=1), np.int64)
