"""Many penalised fits that share each exchange. A step is kept only if it lowers its objective."""

from dataclasses import dataclass, replace

import numpy as np

from dissd.numerics.net.hessian import PoolCorrelations, Secant, with_blocks, with_own_secants
from dissd.numerics.net.proximal import minimise
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.path import NO_FOLD, Path, PathTotals
from dissd.selection.quadratic import Quadratic
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints

_DIRECTIONS, _KEPT_DIRECTIONS, _SECANTS = 48, 250, 3
"""Hessian products in each round; how many are kept; and each fit's own steps."""
_LEAST_ADMITTED = 200


@dataclass(frozen=True)
class Goal:
    """Fit m minimises its rows' mean loss + penalties[m] Σ (α |β| + (1 - α) β² / 2)."""

    problem: Problem
    model: Model
    pool: PoolCorrelations
    working_set: Ints
    """The terms whose Hessian columns the sites have already sent."""
    left_out: list[str] | None = None
    """The sites that stand in place of folds."""

    def ask(
        self, terms: Ints, betas: Floats, folds: Ints, directions: Floats, label: str
    ) -> Procedure[PathTotals]:
        query = Path(
            **self.problem.frame,
            **self.model.fields(),
            terms=terms,
            betas=np.ascontiguousarray(betas[:, terms]),
            folds=folds,
            directions=directions,
            left_out=self.left_out,
        )
        snapshot = self.problem.snapshot(betas[0])
        return (yield from query.ask(label, optional=bool(self.left_out), snapshot=snapshot))


class Descent:
    """Arrays are penalties by folds, and fold 0 stands for the fit to all rows."""

    def __init__(self, goal: Goal, penalties: Floats, start: Floats, first: PathTotals) -> None:
        """`first` holds the sums at `start`, for all rows and then without each fold."""
        self.goal, self.penalties, problem = goal, penalties, goal.problem
        self.rows = np.maximum(problem.rows - np.r_[0, first.fold_rows], 1)
        self.beta = np.tile(start, (len(penalties), len(self.rows), 1))
        self.gradient, self.losses, self.psi_squares = (
            np.tile(own, (len(penalties), 1, 1))
            for own in (first.gradients, first.losses, first.psi_squares)
        )
        self.diagonal = np.tile(first.diagonals[0], (len(penalties), 1))
        self.gain = np.full(self.beta.shape[:2], np.inf)
        """By how much the next step is expected to lower each objective, in summed loss."""
        self.terms = np.flatnonzero(problem.forced & problem.usable | (start != 0))
        self.is_full = False
        """Whether the sites' policies keep out a term that a fit would take."""
        self._damping = np.ones(self.gain.shape)
        self._next = self.beta.copy()
        self._blocks: list[Secant] = []
        self._secants: list[Secant] = []

    def learn(self, known: Quadratic) -> None:
        """Start from the Hessian columns that the sites have sent already."""
        is_usable = self.goal.problem.usable[known.working_set]
        terms, root = known.working_set[is_usable], np.sqrt(np.maximum(known.diagonal, 1e-12))
        steps = 1.0 * (terms[:, None] == np.arange(len(root)))
        self._blocks.append((steps, known.columns[is_usable] / root / root[terms, None]))
        self.terms = np.union1d(self.terms, terms)

    def propose(self, fits: tuple[Ints, Ints]) -> None:
        """Work out these fits' next steps, and their `gain`."""
        self._admit(fits)
        terms, at = self.terms, np.ix_(np.ravel_multi_index(fits, self.gain.shape), self.terms)
        beta, gradient = (a.reshape(self.gain.size, -1)[at] for a in (self.beta, self.gradient))
        scale = self._scale(fits[0]) * np.sqrt(self.rows[fits[1]] / self.rows[0])[:, None]
        blocks = [(steps[:, terms], changes[:, terms]) for steps, changes in self._blocks]
        shared = with_blocks(self.goal.pool.among(terms), blocks, len(terms))
        own = [(steps[at] * scale, changes[at] / scale) for steps, changes in self._secants]
        hessian, damping = with_own_secants(shared, own), self._damping[fits][:, None]
        l1, l2 = (weight[:, terms] for weight in self._weights(fits))
        found = minimise(
            hessian,
            gradient / scale / damping,
            beta * scale,
            l1 / scale / damping,
            l2 / scale**2 / damping,
        )
        step, proposal = found / scale - beta, np.zeros((len(beta), self.beta.shape[2]))
        proposal[:, terms] = found / scale
        self._next[fits] = proposal
        change = self._penalty(fits, proposal) - self._penalty(fits, self.beta[fits])
        self.gain[fits] = -((gradient * step).sum(axis=1) + change) * damping[:, 0] / 2

    def evaluate(self, fits: tuple[Ints, Ints], label: str) -> Procedure[None]:
        """One exchange. The Hessian's products are taken under the first of these fits."""
        betas, is_whole = self._next[fits], fits[1] == 0
        steps, scale = betas - self.beta[fits], self._scale(fits[0][:1])
        directions = (
            _principal(steps[:, self.terms] * scale, self.gradient[fits][:, self.terms] / scale)
            / scale
        )
        # The products are taken at a step that was kept, and so never at a wild one.
        asked, folds = np.vstack([self.beta[fits[0][0], 0], betas]), np.r_[0, fits[1]] + NO_FOLD
        sent = yield from self.goal.ask(self.terms, asked, folds, directions, label)
        self._keep_products(directions, sent)
        totals = replace(
            sent,
            **{
                name: vars(sent)[name][1:]
                for name in ("losses", "psi_squares", "gradients", "diagonals")
            },
        )

        before = self.losses[fits][:, 0] + self._penalty(fits, self.beta[fits])
        rise = totals.losses[:, 0] + self._penalty(fits, betas) - before
        is_lower = rise <= 1e-12 * np.abs(before)
        # A step far beyond the minimum says little of the curvature near it.
        is_near = (rise < 4 * np.abs(self.gain[fits]))[:, None]
        secant = np.zeros((2, *self.beta.shape), np.float32)
        secant[0][fits], secant[1][fits] = (
            steps * is_near,
            (totals.gradients - self.gradient[fits]) * is_near,
        )
        flat = secant.reshape(2, self.gain.size, -1)
        self._secants = [*self._secants[1 - _SECANTS :], (flat[0], flat[1])]
        overshoot = np.clip(1 + rise / np.maximum(self.gain[fits], 1e-300) / 2, 2.0, 8.0)
        self._damping[fits] = np.maximum(
            self._damping[fits] * np.where(is_lower, 0.25, np.where(is_near[:, 0], 1.5, overshoot)),
            1.0,
        )

        kept = fits[0][is_lower], fits[1][is_lower]
        self.beta[kept], self.gradient[kept] = betas[is_lower], totals.gradients[is_lower]
        self.losses[kept], self.psi_squares[kept] = (
            totals.losses[is_lower],
            totals.psi_squares[is_lower],
        )
        self.diagonal[fits[0][is_whole & is_lower]] = totals.diagonals[is_lower[is_whole]]
        self._borrow(fits)

    def _keep_products(self, directions: Floats, totals: PathTotals) -> None:
        root, along = (
            np.sqrt(np.maximum(totals.diagonals[0], 1e-12)),
            np.zeros_like(totals.products),
        )
        along[:, self.terms] = directions
        self._blocks.append((along * root, totals.products / root))
        while sum(len(steps) for steps, _ in self._blocks) > _KEPT_DIRECTIONS:
            del self._blocks[0]

    def _borrow(self, fits: tuple[Ints, Ints]) -> None:
        """A fit moves to that of the next larger penalty, if its objective is lower there."""
        for level in np.unique(fits[0][fits[0] > 0]):
            folds = fits[1][fits[0] == level]
            own = np.full(len(folds), level), folds
            here, there = (
                self.losses[at, folds, 0] + self._penalty(own, self.beta[at, folds])
                for at in (level, level - 1)
            )
            better = folds[there < here]
            for state in (self.beta, self.gradient, self.losses, self.psi_squares):
                state[level, better] = state[level - 1, better]
            if 0 in better:
                self.diagonal[level] = self.diagonal[level - 1]

    def _scale(self, penalties: Ints) -> Floats:
        return np.asarray(np.sqrt(np.maximum(self.diagonal[np.ix_(penalties, self.terms)], 1e-12)))

    def _weights(self, fits: tuple[Ints, Ints]) -> tuple[Floats, Floats]:
        """For each fit and term, the factors of |β| and of β² / 2, beside the summed loss."""
        problem = self.goal.problem
        whole = np.outer(self.penalties[fits[0]] * self.rows[fits[1]], ~problem.forced)
        return whole * problem.options.l1_ratio, whole * (1 - problem.options.l1_ratio)

    def _penalty(self, fits: tuple[Ints, Ints], betas: Floats) -> Floats:
        l1, l2 = self._weights(fits)
        return np.asarray((l1 * np.abs(betas) + l2 * betas**2 / 2).sum(axis=1))

    def _admit(self, fits: tuple[Ints, Ints]) -> None:
        """Take in the terms that break an optimality condition, the worst first."""
        problem = self.goal.problem
        pull = (np.abs(self.gradient[fits]) / np.maximum(self._weights(fits)[0], 1e-300**0.5)).max(
            axis=0
        )
        pull[self.terms] = 0.0
        wanted = np.flatnonzero((pull > 1) & problem.usable)
        wanted = wanted[np.argsort(-pull[wanted].round(8), kind="stable")]
        is_free = np.isin(wanted, self.goal.working_set)
        room = problem.working_limit - len(np.union1d(self.terms, self.goal.working_set))
        self.is_full = room <= 0 < (~is_free).sum()
        # Columns cannot be taken back, so a policy's room is spent by halves.
        most = max(problem.rows // 2, _LEAST_ADMITTED)
        most = min(most, room if problem.working_limit == problem.term_count else -(-room // 2))
        self.terms = np.union1d(
            self.terms, np.r_[wanted[is_free], wanted[~is_free][: max(most, 0)]]
        )


def _principal(*groups: Floats) -> Floats:
    """The few directions that best span these rows, whatever their lengths."""
    rows = np.vstack(groups)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-150)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1][:_DIRECTIONS]
    return np.asarray(vectors[:, kept].T @ rows / np.sqrt(values[kept])[:, None])
