"""The propensity model as a problem of its own, on the rows and the scale of the outcome's."""

from dataclasses import dataclass, fields, replace

import numpy as np

from dissd.families.family import Widths
from dissd.families.loss import Loss
from dissd.imputation.equations import Equations
from dissd.protocol.options import Options
from dissd.protocol.queries.compare import ArmTotals
from dissd.strategy.problem import INTERCEPT, Problem
from dissd.support.types import Json


@dataclass(frozen=True, kw_only=True)
class PropensityProblem(Problem):
    """Any way of fitting can solve it, since only its `frame` tells the sites what it is."""

    of_outcome: Json
    """The fields of a `FitQuery` about the outcome, with any imputations."""

    @classmethod
    def of(
        cls, problem: Problem, arms: ArmTotals, equations: Equations | None, *, within_sites: bool
    ) -> "PropensityProblem":
        intercept, given = "site" if within_sites else "shared", problem.options
        options = Options(
            loss="logistic",
            site_intercepts=within_sites,
            select=given.select,
            l1_ratio=given.l1_ratio,
            secure_sums=given.secure_sums,
        )
        first, scaling = int(not within_sites), problem.scaling.copy()
        scaling[:, -1] = 0.0, 1.0
        reasons = {term - problem.first_slope + first: why for term, why in problem.reasons.items()}
        frame = problem.frame | {"intercept": intercept, "loss": loss_of(problem)}
        changes = {
            "study": replace(problem.study, options=options),
            "intercept": intercept,
            "names": (INTERCEPT,) * first + problem.design.terms,
            "rows": round(arms.rows.sum()),
            "events": round(arms.rows[1]),
            "patients": problem.patients and round(arms.patients[0]),
            "scaling": scaling,
            "null_intercept": float(np.log(arms.rows[1] / arms.rows[0])),
            "absorbed": round(arms.sites[1]) * within_sites,
            "forced": np.arange(first + len(problem.design.terms)) < first,
            "reasons": reasons | {first: "it is the treatment"},
            "follow_up": None,
            "gaps": None,
            "of_outcome": frame | (equations.fields if equations else {}),
        }
        return cls(**{name: getattr(problem, name) for name in _FIELDS} | changes)

    @property
    def frame(self) -> Json:
        return {k: v for k, v in self.of_outcome.items() if k != "loss"} | {"propensity": True}

    @property
    def unweighted(self) -> Json:
        """The fields of a `Weighted` request in which every row has the same weight."""
        nothing = {"terms": np.zeros(0, np.int64), "betas": np.zeros((1, 0))}
        return self.of_outcome | nothing | {"estimand": "crude"}


_FIELDS = [field.name for field in fields(Problem)]


def loss_of(problem: Problem) -> Loss:
    return problem.family.loss(Widths())
