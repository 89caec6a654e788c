"""Sparse rows that are centred only implicitly, so that their zeros need not be stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse, vstack

from dissd.support.types import AnyArray, Flags, Floats


@dataclass(frozen=True)
class Shifted:
    """The array `x - shift`, with one shift for each column."""

    x: csr_array
    shift: Floats

    @classmethod
    def standardised(cls, x: Any, centre: Floats, spread: Floats) -> "Shifted":
        """(x - centre) / spread. Columns that are mostly not zero are centred outright.

        Such a column may lie far from zero, and would lose its digits to an implicit shift.
        """
        x, shift = csr_array(x), centre / spread
        full = np.flatnonzero(2 * np.bincount(x.indices, minlength=x.shape[1]) > x.shape[0])
        values = x.data / spread[x.indices]
        if not len(full):
            return cls(csr_array((values, x.indices, x.indptr), x.shape), shift)
        values[np.isin(x.indices, full)], shift[full] = 0.0, 0.0
        centred = csr_array((x[:, full].toarray() - centre[full]) / spread[full])
        placed = csr_array((centred.data, full[centred.indices], centred.indptr), x.shape)
        return cls(csr_array((values, x.indices, x.indptr), x.shape) + placed, shift)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.x.shape[0]), int(self.x.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def counts(self) -> AnyArray:
        """The stored cells of each column."""
        return np.bincount(self.x.indices, minlength=self.shape[1])


Pool: TypeAlias = Floats | Shifted


def standardised_pool(parts: Sequence[Any], centre: Floats, spread: Floats) -> Pool:
    """A new array of all the parts' rows. It is sparse if any part is."""
    if any(map(issparse, parts)):
        return Shifted.standardised(vstack(list(map(csr_array, parts)), "csr"), centre, spread)
    pool = np.vstack(parts)
    pool -= centre
    pool /= spread
    return pool


def take_columns(pool: Pool, columns: AnyArray) -> Pool:
    if isinstance(pool, Shifted):
        return Shifted(pool.x[:, columns], pool.shift[columns])
    return pool[:, columns]


def varying_columns(pool: Pool) -> Flags:
    if isinstance(pool, Shifted):
        by_column = pool.x.tocsc()
        return np.asarray((by_column.max(axis=0) - by_column.min(axis=0)).toarray().ravel() > 0)
    return np.asarray(pool.max(axis=0) > pool.min(axis=0))


def mean_power(pool: Pool, power: int) -> Floats:
    """Each column's mean of x, x² or x⁴."""
    if isinstance(pool, Shifted):
        x, (n, p) = pool.x, pool.shape
        stored = np.bincount(x.indices, (x.data - pool.shift[x.indices]) ** power, p)
        return np.asarray((stored + (n - pool.counts()) * (-pool.shift) ** power) / n)
    if power == 2:
        return np.asarray(np.einsum("ij,ij->j", pool, pool) / len(pool))
    return np.asarray(np.mean(pool if power == 1 else np.square(pool * pool), axis=0))


def centred(pool: Pool) -> Pool:
    """The pool less its means. A dense one is overwritten."""
    if isinstance(pool, Shifted):
        return Shifted(pool.x, pool.shift + mean_power(pool, 1))
    pool -= pool.mean(axis=0)
    return pool


def divided(pool: Pool, spread: Floats) -> Pool:
    """The pool over a spread for each column. A dense one is overwritten."""
    if isinstance(pool, Shifted):
        x = pool.x
        scaled = csr_array((x.data / spread[x.indices], x.indices, x.indptr), x.shape)
        return Shifted(scaled, pool.shift / spread)
    pool /= spread
    return pool
