"""The request of one round, and the totals that answer it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dissd.protocol.messages import Procedure
from dissd.protocol.queries.step import Refit, Step, StepTotals
from dissd.selection.quadratic import Quadratic
from dissd.strategy.model import Model
from dissd.strategy.prior import Prior
from dissd.strategy.problem import Problem
from dissd.support.types import Floats, Ints, Json


@dataclass(frozen=True, kw_only=True)
class Sums(Quadratic):
    """Totals over all rows, with w the weights of the Hessian."""

    loss: float
    rise: float
    """The loss less the loss at the previous coefficients."""
    psi_squares: float
    curvature: float
    ladder: Floats | None
    fingerprint: Floats | None
    totals: StepTotals
    """The sites' totals, before any prior or ridge."""
    between: Floats | float = 0.0
    """Each term's variance between imputations, over that of independent complete rows."""
    nearly_free: "Sums | None" = None
    """Under a prior, the same with only enough of its curvature to stay invertible."""

    @classmethod
    def of(cls, totals: StepTotals, working_set: Ints, columns: Floats, diagonal: Floats) -> "Sums":
        return cls(
            working_set=working_set,
            loss=totals.loss,
            rise=totals.rise,
            psi_squares=totals.psi_squares,
            curvature=max(totals.curvature, 1e-300),
            weight=max(totals.weight, 1e-300),
            effective_rows=max(totals.weight**2 / max(totals.weight_squares, 1e-300), 1.0),
            gradient=totals.gradient,
            columns=columns,
            diagonal=diagonal,
            ladder=totals.ladder,
            fingerprint=totals.fingerprint,
            totals=totals,
        )

    @cached_property
    def inflation(self) -> Floats:
        return self.design_effect * self.overstatement + self.between

    @cached_property
    def design_effect(self) -> Floats:
        """By how much weights and clusters raise the variance of each term's gradient."""
        if self.totals.design_effect is None:
            return np.ones(len(self.gradient))
        actual, independent = self.totals.design_effect
        return np.asarray(np.maximum(actual / np.maximum(independent, 1e-300), 1.0))

    def with_prior(self, prior: Prior, beta: Floats, previous: Floats) -> "Sums":
        if not len(prior.terms):
            return self
        gradient, ridge = self.gradient.copy(), np.zeros_like(self.diagonal)
        gradient[prior.terms] += prior.psi(beta) * prior.values
        ridge[prior.terms] = prior.curvature(beta) * prior.values**2
        rise = self.rise + prior.value(beta) - prior.value(previous)
        free, held = (self.with_least_diagonal(self.diagonal + s * ridge) for s in (1e-6, 1.0))
        return replace(held, gradient=gradient, rise=rise, nearly_free=free)

    def with_least_diagonal(self, least: Floats | float) -> "Sums":
        """The sums, with a ridge on each term whose curvature is below `least`."""
        ridge = np.maximum(least - self.diagonal, 0.0)
        columns = self.columns.copy()
        columns[np.arange(len(self.working_set)), self.working_set] += ridge[self.working_set]
        return replace(self, columns=columns, diagonal=self.diagonal + ridge)


def ask_sums(
    problem: Problem,
    model: Model,
    working_set: Ints,
    beta: Floats,
    previous: Floats,
    *,
    history: list[Json],
    use_majoriser: bool,
    scale: float | None,
    known: Sums | None,
    previous_site_sd: float | None = None,
    refit: Refit = "no",
) -> Procedure[Sums]:
    """`known` are earlier sums whose Hessian still holds. The sites then send only new columns."""
    held = len(known.working_set) if known else 0
    query = Step(
        **problem.frame,
        **model.fields(),
        previous_site_sd=previous_site_sd,
        refit=refit,
        design_effect=problem.select == "sparse" and bool(problem.design.plan.sampling_columns),
        terms=working_set,
        use_majoriser=use_majoriser,
        first=not history,
        known=held,
        scale=scale,
        beta=np.array([beta[working_set], previous[working_set]]),
    )
    label = f"fitting: {np.count_nonzero(beta)} in the model, {len(working_set)} in the working set"
    totals = yield from query.ask(label, snapshot=problem.snapshot(beta, history))
    columns, diagonal = totals.columns, totals.diagonal
    if known and held:
        columns, diagonal = np.vstack([known.columns, columns]), known.diagonal
    assert diagonal is not None
    return Sums.of(totals, working_set, columns, diagonal)
