"""Finding terms that the data cannot tell apart from others."""

import numpy as np
from scipy.linalg import solve_triangular

from dissd.support.types import Floats

DEPENDENT = 1e-11
"""A term counts as dependent when others explain all but this share of it."""


def dependent_terms(hessian: Floats) -> dict[int, list[int]]:
    """Each term that is a linear combination of earlier ones, with those that make it up."""
    size = np.sqrt(np.maximum(np.diag(hessian), 1e-300))
    matrix = hessian / size / size[:, None]
    try:
        if (np.diag(np.linalg.cholesky(matrix)) ** 2 > DEPENDENT).all():
            return {}
    except np.linalg.LinAlgError:
        pass
    root = np.zeros_like(matrix)
    kept: list[int] = []
    dependent = {}
    for term in range(len(matrix)):
        known = root[: len(kept), : len(kept)]
        shares = solve_triangular(known, matrix[kept, term], lower=True) if kept else np.zeros(0)
        left = matrix[term, term] - shares @ shares
        if left > DEPENDENT:
            root[len(kept), : len(kept) + 1] = [*shares, np.sqrt(left)]
            kept.append(term)
        else:
            weights = solve_triangular(known.T, shares) if kept else shares
            dependent[term] = [k for k, w in zip(kept, weights, strict=True) if abs(w) > 1e-5]
    return dependent


def copies(fingerprint: Floats, tolerance: float) -> list[list[int]]:
    """Groups of standardised columns with the same two fingerprints, up to sign."""
    marks = fingerprint * np.where(fingerprint[0] < 0, -1.0, 1.0)
    order = np.argsort(marks[0], kind="stable")
    alike = (np.abs(np.diff(marks[:, order], axis=1)) <= tolerance).all(axis=0)
    groups: list[set[int]] = []
    for at in np.flatnonzero(alike):
        if not groups or order[at] not in groups[-1]:
            groups.append(set())
        groups[-1] |= {int(order[at]), int(order[at + 1])}
    return [sorted(group) for group in groups]
