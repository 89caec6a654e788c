"""Comparing the sites on the selected terms: each one's own effects, and their heterogeneity."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import chdtrc

from dissd.numerics.wald import COLUMNS, wald_row
from dissd.protocol.messages import Answer, Procedure
from dissd.protocol.queries.by_site import OwnEffects, OwnFit
from dissd.protocol.queries.survival import levels_of
from dissd.results import schema
from dissd.strategy.fitted import Fit
from dissd.strategy.inference.leave_one_out import leave_one_out
from dissd.strategy.model import Model
from dissd.strategy.problem import Problem
from dissd.support.errors import FederationError, InputError
from dissd.support.notices import Code, Notice, coded
from dissd.support.types import Floats, Json
from dissd.support.wording import listed

_WITHHELD = "the site's policy withholds it"
_UNINFORMATIVE = "the site has a single row, no events, or only events"
_CONSTANT = "the term is constant in these rows, or they lack its reference level"
_TOO_FEW = "too few of the site's outcomes bear on it"


def compare_sites(problem: Problem, fit: Fit) -> Procedure[tuple[Json, list[Notice]]]:
    """More keys for the record, and notices."""
    if len(fit.support) == problem.first_slope:
        text = "No term was selected, so there is nothing to compare by site."
        return {}, [Notice(Code.BY_SITE, text)]
    beta, sites = fit.beta[fit.support], sorted(problem.study.sites)
    model, arms = Model(fit.loss, imputations=fit.model.imputations), _arms_column(problem)
    query = OwnFit(
        **problem.frame,
        **model.fields(),
        terms=fit.support,
        rows=problem.rows,
        beta=beta,
        arms=arms,
    )
    answer = yield from query.ask("each site's own effects", optional=True)
    told = {site: _effects(site, answer, len(beta)) for site in sites if answer.own.get(site)}
    lacking = {
        s: _WITHHELD if s in answer.refused else _UNINFORMATIVE for s in sites if s not in told
    }
    said = [
        f"No own estimates for {listed('site', [s for s in lacking if lacking[s] == why])}: {why}."
        for why in sorted(set(lacking.values()))
    ]

    by_site: dict[str, list[Json]] = {site: [] for site in sites}
    tests = []
    for at in np.argsort(fit.support)[problem.first_slope :]:
        name = problem.names[fit.support[at]]
        comparison = _Comparison(told, at, has_link=fit.loss.has_link)
        tests.append({"term": name} | comparison.heterogeneity())
        found = dict(comparison.estimates(problem, fit))
        for site in sites:
            row = found.get(site) or dict.fromkeys(COLUMNS) | {
                "reason": lacking.get(site, _TOO_FEW if site in comparison.sites else _CONSTANT)
            }
            rows = answer.info.get(site, {}).get("rows")
            by_site[site].append({"term": name, "site": site, "rows": rows, "weight": None} | row)

    without: list[Json] = []
    if problem.options.firth or problem.options.random_intercepts or model.imputations:
        said.append(
            "Leave-one-site-out is not run with --firth or --random-intercepts, or --impute."
        )
    elif answer.refused or not (without := (yield from leave_one_out(problem, fit))):
        said.append("Leave-one-site-out needs every site to allow it, and was not run.")
    own_rows = [row for site in sites for row in by_site[site]]
    keys = {"by_site": own_rows, "heterogeneity": tests, "leave_one_out": without}
    if arms is not None:
        keys["arms"] = list(_arms(problem, levels_of(problem.design, arms), answer))
    return keys, coded(Code.BY_SITE, said)


def exposure_column(problem: Problem) -> list[str]:
    """The exposure's column, if it has levels or is 0 or 1."""
    if problem.exposure is None or (covariate := problem.exposure.covariate).factor.column is None:
        return []
    is_grouping = covariate.levels or problem.is_zero_one(covariate.main_span.start)
    return covariate.factor.columns if is_grouping else []


def _arms_column(problem: Problem) -> str | None:
    imputed = problem.gaps.columns if problem.gaps else ()
    return next((name for name in exposure_column(problem) if name not in imputed), None)


def _arms(problem: Problem, levels: tuple[str, ...], answer: Answer) -> Iterator[Json]:
    for site, info in sorted(answer.info.items()):
        if (counts := info.get("arms")) is None:
            continue
        try:
            arms = [
                {
                    "level": level,
                    "rows": rows,
                    "events": events if problem.family.has_link else None,
                }
                for level, (rows, events) in zip(levels, counts, strict=True)
            ]
            schema.check_shape(arms, [schema.ARM], "arms")
        except (InputError, TypeError, ValueError):
            raise FederationError(f"site '{site}' sent malformed counts of its arms") from None
        yield {"site": site, "arms": arms}


def _effects(site: str, answer: Answer, terms: int) -> OwnEffects:
    shapes = {
        "terms": (terms, len(OwnEffects.packed["terms"])),
        "scalars": (len(OwnEffects.packed["scalars"]),),
    }
    own = answer.own[site]
    if {name: value.shape for name, value in own.items()} != shapes or type(
        answer.info[site].get("rows")
    ) is not int:
        raise FederationError(f"site '{site}' sent malformed effects of its own")
    return OwnEffects.from_sums(own)


class _Comparison:
    """One term at the sites where it varies.

    A small site's own residuals cannot show its noise, so all sites share one estimate of that.
    """

    def __init__(self, told: Mapping[str, OwnEffects], at: int, *, has_link: bool) -> None:
        self.at, self.has_link = at, has_link
        self.sites = {site: own for site, own in told.items() if own.model_variance[at] > 1e-12}

        def total(name: str) -> float:
            return max(sum(getattr(own, name) for own in told.values()), 1e-300)

        self.units = total("units")
        overall = total("residual_squares") / self.units
        self.kurtosis = max(
            total("residual_fourths") / self.units / max(overall**2, 1e-300) - 3, 0.0
        )
        self.curvature = total("curvature") / total("unit_curvature")
        expected = self._column("model_variance")
        observed = self._column("observed_variance").sum() / max(expected.sum(), 1e-300)
        self.variances = max(observed, overall) * expected
        self.information = self.curvature * self._column("information")
        self.precisions = self.information**2 / self.variances

    def estimates(self, problem: Problem, fit: Fit) -> Iterator[tuple[str, Json]]:
        term = fit.support[self.at]
        variances = 1 / self.precisions
        if self.has_link:
            variances *= self.information / np.maximum(self._column("information_there"), 1e-300)
        estimates, unit = fit.beta[term] + self._column("change"), problem.units[term]
        for k, site in enumerate(self.sites):
            if not self.sites[site].information_there[self.at] > 0:
                continue
            row = wald_row(
                unit * estimates[k], unit * variances[k] ** 0.5, np.inf, problem.options.confidence
            )
            yield site, row | {"weight": float(self.precisions[k] / self.precisions.sum())}

    def heterogeneity(self) -> Json:
        """Cochran's Q from the scores, and Higgins's I²."""
        if (df := len(self.sites) - 1) < 1:
            lacking = dict.fromkeys(("q", "df", "p_value", "i_squared"))
            return {"sites": df + 1, **lacking, "reason": "fewer than two sites have an estimate"}
        steps = self._column("score") / self.information
        q = float(self.precisions @ (steps - np.average(steps, weights=self.precisions)) ** 2)
        # A score that rests on a row or two has their heavy tails, which widen Q's distribution.
        lone = (self._column("model_variance_squares") / self._column("model_variance") ** 2).sum()
        spread = 1 + self.kurtosis * max(lone - df**2 / self.units, 0.0) / (2 * df)
        p_value, i_squared = float(chdtrc(df / spread, q / spread)), 1 - df / q if q > df else 0.0
        return {"sites": df + 1, "q": q, "df": df, "p_value": p_value, "i_squared": i_squared}

    def _column(self, name: str) -> Floats:
        return np.array([getattr(own, name)[self.at] for own in self.sites.values()], np.float64)
