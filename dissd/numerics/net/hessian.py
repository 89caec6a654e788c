"""A stand-in for the Hessian: the pool's correlations, corrected by what the sites have sent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import issparse

from dissd.support.types import Floats, Ints

Operator = Callable[[Floats], Floats]
"""A symmetric matrix, as its product with each row of an array."""
Secant = tuple[Floats, Floats]
"""Rows of steps, and the Hessian times each."""

_MOST_DENSE_TERMS = 3000
_MOST_IMPLICIT_CELLS = 400_000
_PRIOR_ROWS_PER_TERM = 0.3
"""The pool's correlations shrink, as if it also had so many rows in which there are none."""


@dataclass(frozen=True)
class PoolCorrelations:
    rows: Any
    """Dense or sparse covariates, with a column of zeros for any intercept. None is no pool."""

    def among(self, terms: Ints) -> Operator:
        if self.rows is None:
            return np.copy
        count = self.rows.shape[0]
        if self.rows.shape[1] <= _MOST_DENSE_TERMS:
            gram = self._gram[np.ix_(terms, terms)]
        elif len(terms) <= _MOST_DENSE_TERMS:
            gram = _gram(self.rows[:, terms])
        else:
            return _implicit(self.rows[:, terms])
        gram *= _trust(count, len(terms))
        np.fill_diagonal(gram, 1.0)
        # It is only a guess at the Hessian, so half the digits will do.
        single = gram.astype(np.float32)
        return lambda vectors: np.asarray(vectors.astype(np.float32) @ single, np.float64)

    @cached_property
    def _gram(self) -> Floats:
        return _gram(self.rows)


def with_blocks(operator: Operator, blocks: Sequence[Secant], size: int) -> Operator:
    """After all these updates. They become one matrix where that is the cheaper product."""
    for block in blocks:
        operator = _with_block(operator, block)
    if size > 4 * sum(len(steps) for steps, _ in blocks):
        return operator
    matrix = operator(np.eye(size))
    return lambda vectors: vectors @ matrix


def _with_block(operator: Operator, secant: Secant) -> Operator:
    """The block BFGS update, after which the operator is exact along all of these steps."""
    steps, changes = secant
    before = operator(steps)
    less, more = (_inverse_root(steps @ side.T) @ side for side in (before, changes))
    return lambda vectors: operator(vectors) - vectors @ less.T @ less + vectors @ more.T @ more


def with_own_secants(operator: Operator, secants: Sequence[Secant]) -> Operator:
    """BFGS updates for each row by itself, where each is another model's."""
    factors, signs = list[Floats](), list[Floats]()

    def corrected(vectors: Floats) -> Floats:
        product = operator(vectors)
        for factor, sign in zip(factors, signs, strict=True):
            product += factor * (sign * np.einsum("mj,mj->m", factor, vectors))[:, None]
        return product

    for steps, changes in secants:
        before = corrected(steps)
        old, new = (np.einsum("mj,mj->m", steps, side) for side in (before, changes))
        is_sound = (old > 1e-14) & (new > 1e-3 * old)
        factors += [before, changes]
        signs += [-1 / np.where(is_sound, old, np.inf), 1 / np.where(is_sound, new, np.inf)]
    return corrected


def _inverse_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = values > 1e-13 * values.max(initial=0)
    return np.asarray(vectors[:, kept].T / np.sqrt(values[kept])[:, None])


def _trust(rows: int, terms: int) -> float:
    return rows / (rows + _PRIOR_ROWS_PER_TERM * terms)


def _gram(rows: Any) -> Floats:
    mean = np.asarray(rows.mean(axis=0)).ravel()
    if issparse(rows):
        gram = (rows.T @ rows).toarray() - rows.shape[0] * np.outer(mean, mean)
    else:
        gram = (rows - mean).T @ (rows - mean)
    scale = _reciprocal_root(np.diag(gram), rows.shape[0] * mean**2)
    return np.asarray(gram * scale * scale[:, None])


def _implicit(rows: Any) -> Operator:
    """The correlations in an even sample of the rows, without forming them."""
    rows = rows[:: -(-rows.size // _MOST_IMPLICIT_CELLS) or 1]
    count, mean = rows.shape[0], np.asarray(rows.mean(axis=0)).ravel()
    scale = _reciprocal_root((rows**2).sum(axis=0) - count * mean**2, count * mean**2)
    trust = _trust(*rows.shape)

    def times(vectors: Floats) -> Floats:
        along = rows @ (vectors * scale).T
        product = (rows.T @ (along - along.mean(axis=0))).T * scale
        return np.asarray(trust * product + (1 - trust * (scale > 0)) * vectors)

    return times


def _reciprocal_root(squares: Floats, rounding: Floats) -> Floats:
    return np.asarray(1 / np.sqrt(np.where(squares > 1e-12 * rounding, squares, np.inf)))
