"""The two arms before any weighting: their sizes, their terms, and what cannot be compared."""

from dataclasses import dataclass

import numpy as np

from dissd.numerics.suppression import is_small
from dissd.protocol.limits import LEAST_SITES
from dissd.protocol.messages import Procedure
from dissd.protocol.queries.compare import Arms, ArmTotals, Balance, BalanceTotals
from dissd.strategy.compare.propensity_problem import PropensityProblem
from dissd.strategy.problem import Problem
from dissd.support.errors import InputError, RefusalError
from dissd.support.notices import Code, Notice
from dissd.support.types import Floats
from dissd.support.wording import counted, listed

_RESTATES, _PREDICTS = 0.8, 0.5
"""Correlations with the treatment at which a term is left out of the models, and is named."""


def count_arms(
    problem: Problem, controls: list[str], *, within_sites: bool
) -> Procedure[tuple[ArmTotals, list[Notice]]]:
    design, name = problem.design, problem.design.columns[0]
    query = Arms(
        design=design.text,
        controls=controls,
        within_sites=within_sites,
        apart=problem.least_cell > 1,
    )
    totals, infos = yield from query.ask("counting the arms")
    lonely, both = map(round, totals.sites)
    if len(design.plan.entries[name].levels) < 2 or not (both or totals.rows.min() > 0.5):
        raise InputError(
            f"no site has rows in both arms of '{name}', so treatments and sites cannot be told "
            "apart; check that column"
        )
    if is_small(totals.rows, problem.least_cell - 0.5).any():
        raise RefusalError(
            f"an arm of '{name}' has fewer than the {problem.least_cell} rows that the sites' "
            "policies require (policy.least_cell)"
        )
    least = max(LEAST_SITES, problem.least_sites)
    if within_sites and problem.options.secure_sums and lonely and both < least:
        raise RefusalError(
            f"only {counted(both, 'site')} with both arms would add to the secure sums, which "
            f"need {least} (policy.least_sites); add sites"
        )
    named = [site for site, info in infos.items() if info.get("arms") == 1]
    who = listed("site", named, 500) if len(named) == lonely else counted(lonely, "site")
    fate = (
        "Those rows are left out, since nobody there can be compared with them."
        if within_sites
        else "Without site intercepts, any way in which such a site differs is a confounder."
    )
    said = [Notice(Code.IDLE_SITE, f"Only one arm was treated at {who}. {fate}")] * bool(lonely)
    return totals, said


@dataclass(frozen=True)
class Baseline:
    """Arms by terms, on the standardised scale and without weights."""

    rows: Floats
    means: Floats
    variances: Floats

    def differences(self, means: Floats) -> Floats:
        """Standardised by the root of the arms' mean unweighted variance."""
        spread = np.sqrt(np.maximum(self.variances.mean(axis=0), 1e-12))
        gap = means[..., 1, :] - means[..., 0, :]
        return np.asarray(np.where(np.abs(gap) > 1e-9, gap, 0.0) / spread)

    @property
    def correlations(self) -> Floats:
        """Of each term with the treatment."""
        shares = self.rows / self.rows.sum()
        between = shares.prod() * (self.means[1] - self.means[0]) ** 2
        return np.asarray(np.sqrt(between / np.maximum(between + shares @ self.variances, 1e-12)))


def weighted_means(totals: BalanceTotals) -> Floats:
    return totals.terms / np.maximum(totals.weights[:, :, :1], 1e-300)


def effective_sizes(totals: BalanceTotals) -> Floats:
    return totals.weights[..., 0] ** 2 / np.maximum(totals.weights[..., 1], 1e-300)


def describe_arms(problem: PropensityProblem) -> Procedure[Baseline]:
    query = Balance(**problem.unweighted)
    totals = yield from query.ask("describing the arms")
    assert totals.squares is not None
    rows, means = totals.weights[0, :, :1], weighted_means(totals)[0]
    variances = np.maximum(totals.squares[0] - rows * means**2, 0.0) / np.maximum(rows - 1, 1)
    return Baseline(rows[:, 0], means, variances)


def near_treatments(problem: Problem, baseline: Baseline) -> tuple[dict[int, str], list[Notice]]:
    """The terms that all but restate the treatment. They stay in the balance table."""
    sizes, said = baseline.correlations * problem.usable_slopes, []
    restating = np.flatnonzero(sizes > _RESTATES).tolist()
    advice = (
        "If it is part of giving the treatment, leave it out with --exclude; if it is a reason "
        "for the treatment, these patients cannot be compared."
    )
    if restating:
        names = listed("term", [problem.names[term] for term in restating])
        text = f"The treatment is nearly restated by {names}, which no model here uses. {advice}"
        said.append(Notice(Code.IMBALANCE, text))
    if strong := np.flatnonzero((sizes > _PREDICTS) & (sizes <= _RESTATES)).tolist():
        names = listed("term", [problem.names[term] for term in strong])
        text = f"The treatment has a correlation above {_PREDICTS} with {names}."
        said.append(Notice(Code.IMBALANCE, f"{text} A confounder must precede the treatment."))
    return dict.fromkeys(restating, "it nearly restates the treatment"), said
