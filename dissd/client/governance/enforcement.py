"""Applying a site's policy: to a request before any sum is formed, and to its reply."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dissd.client.answers.survival.life_table import Gridded
from dissd.client.governance import cohort_limits, gap_limits
from dissd.client.governance.approval import designs_of
from dissd.client.governance.policy import Limits, Policy
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.rows import Rows
from dissd.data.tables.conform import blank
from dissd.data.tables.names import fold
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.limits import StudyLimits
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.columns import Levels
from dissd.protocol.queries.consortium import Check, Overlap
from dissd.protocol.queries.model import DesignQuery, FitQuery, ScaledQuery
from dissd.protocol.queries.scaling import Describe
from dissd.protocol.queries.survival import OnGrid, at_risk
from dissd.protocol.queries.table_one import Census, CohortOverlap, CohortQuery
from dissd.protocol.queries.validation.held_out import HeldOut
from dissd.protocol.queries.validation.judge import Judge
from dissd.protocol.query import Query
from dissd.support.errors import InputError, RefusalError
from dissd.support.types import Floats
from dissd.support.wording import counted, listed


@dataclasses.dataclass(frozen=True)
class Enforcement:
    site: Site
    policy: Policy
    masked_among: int
    """The number of sites that share secure sums, or 0 without them."""

    def limits(self, query: Query[Any]) -> Limits:
        return self.policy.secure_limits if self._is_hidden(query) else self.policy.limits

    def is_study_wide(self, key: str, query: Query[Any]) -> bool:
        """Whether the site leaves a limit to the coordinator, who applies it to the total."""
        return self._is_hidden(query) and key in self.policy.study_wide

    def remedy(self, key: str, query: Query[Any]) -> str:
        """What lifts a limit that the site applies to its own rows."""
        change = "raise" if key == "working_share" else "lower"
        if query.disclosure.needs:
            return f"its owner may {change} that key, since this reply singles the site out"
        if not self.masked_among:
            return f"its owner may {change} that key"
        return f'its owner may add "{key}" to policy.under_secure_sums.study_wide'

    def admit(self, query: Query[Any], working: Sequence[str] = ()) -> list[str]:
        """Refuse a request that the policy rules out. Returns the working set after it."""
        self._check_secure_sums()
        for permission in self.permissions(query):
            self.require(permission)
        if isinstance(query, Judge):
            self._check_bins(query)
        if isinstance(query, DesignQuery):
            return self._check_model(query, working)
        if isinstance(query, CohortQuery):
            self._check_cohorts(query)
            return list(working)
        self._check_rows(len(self.site.table), query)
        if isinstance(query, Levels):
            self._check_level_names(query)
        if isinstance(query, Check):
            for name, count in Counter(name for name, _ in query.levels).items():
                self._check_level_count(name, count)
        return list(working)

    def admit_design(self, design: Design) -> None:
        """The checks that look at no row, which are all that a private request meets."""
        self._check_secure_sums()
        self._check_columns(design)

    def permissions(self, query: Query[Any]) -> dict[str, str]:
        return query.needs(masked=self.masked_among > 0)

    def require(self, permission: str) -> None:
        if permission not in self.policy.allow:
            raise RefusalError(
                f"its policy does not let {PERMISSIONS[permission]} leave; its owner may add "
                f'"{permission}" to policy.allow'
            )

    def release(self, query: Query[Any], reply: Reply) -> Reply:
        """The reply without what may not leave."""
        if isinstance(query, CohortQuery):
            least = self.limits(query).least_cell
            reply = cohort_limits.release(self.site, query, reply, self.policy, least)
        if isinstance(query, Describe | Check | Overlap | Census | CohortOverlap):
            reply = self._with_limits(query, reply)
        if query.disclosure.extras not in self.policy.allow:
            return dataclasses.replace(reply, own={}, info={})
        if reply.own and isinstance(query, DesignQuery) and not query.disclosure.needs:
            # No total hides what is not a sum, so here the site's own rows must be enough.
            rows = self.site.rows(query.design).effective_size
            if rows < self.limits(query).least_rows - 1e-9:
                return dataclasses.replace(reply, own={})
        return reply

    def working_limit(self, query: DesignQuery[Any]) -> float:
        """The Hessian columns that the site allows, given its own rows."""
        rows = self.site.rows(query.design).effective_size
        # A site without a labelled row sends only zeros.
        if not rows or self.is_study_wide("working_share", query):
            return math.inf
        limits = self.policy.secure_limits if self.masked_among else self.policy.limits
        return math.floor(limits.working_share * rows + 1e-9)

    def check_working_set(self, query: DesignQuery[Any], columns: int) -> None:
        if columns > self.working_limit(query):
            raise RefusalError(
                f"its policy allows fewer than the {columns} Hessian columns that this run asks "
                "for (policy.working_share); keep fewer terms, or "
                + self.remedy("working_share", query)
            )

    def _is_hidden(self, query: Query[Any]) -> bool:
        return self.masked_among > 0 and query.disclosure.needs is None

    def _with_limits(self, query: Query[Any], reply: Reply) -> Reply:
        """With the sums by which the coordinator applies this site's limits to the whole study."""
        policy, own = self.policy, self.limits(query)
        names = {"least_rows": "rows", "working_share": "working_share", "least_spread": "spread"}
        asked = StudyLimits(
            cell=policy.limits.least_cell,
            sites=policy.least_sites if policy.secure_sums else 0,
            difference=policy.least_difference,
            gaps=policy.least_gaps,
            **{new: getattr(own, k) for k, new in names.items() if self.is_study_wide(k, query)},
        )
        if isinstance(query, Overlap | CohortOverlap) and not self.masked_among:
            self._check_differences(reply.sums["differences"])
        if not isinstance(query, Describe):
            return dataclasses.replace(reply, sums={**reply.sums, "limits": asked.marks()})
        rows, columns = self.site.rows(query.design), self.working_limit(query)
        marks = dataclasses.replace(asked, working_set=columns, size=rows.effective_size).marks()
        apart, squares = rows.apart()
        sums = {**reply.sums, "limits": marks, "apart": apart}
        wide = {**reply.wide, "apart_squares": np.array([squares, np.zeros_like(squares)])}
        return dataclasses.replace(reply, sums=sums, wide=wide)

    def _check_differences(self, counts: Floats) -> None:
        if ((counts > 0) & (counts < self.policy.least_difference)).any():
            raise RefusalError(
                f"two analyses' rows differ there by fewer than {self.policy.least_difference} "
                "(policy.least_difference), and their sums' difference would reveal those "
                "patients; use secure sums, or give both the same columns with gaps"
            )

    def _check_secure_sums(self) -> None:
        policy = self.policy
        if policy.secure_sums and not self.masked_among:
            raise RefusalError(
                "its policy requires secure sums (policy.secure_sums); set secure_sums = true in "
                "the study file, or have its owner set that key to false"
            )
        if 0 < self.masked_among < policy.least_sites:
            raise RefusalError(
                f"its policy requires secure sums among {policy.least_sites} sites or more "
                f"(policy.least_sites), and the roster has {self.masked_among}; add sites, or "
                "have its owner lower that key"
            )

    def _check_model(self, query: DesignQuery[Any], working: Sequence[str]) -> list[str]:
        design, limits = Design.from_text(query.design), self.limits(query)
        texts = designs_of(query)
        for text in texts:
            self.site.remember(
                "allowed", text, partial(self._check_columns, Design.from_text(text))
            )
        if design.plan.imputable:
            self._check_gaps(query)
        if query.disclosure.rows == "cases":
            for text in texts:
                cases = Design.from_text(text).cases(self.site.table)
                self._check_rows(int(cases.labelled().sum()), query)
            return list(working)
        rows = self.site.rows(query.design)
        is_pool = query.disclosure.rows == "covariates"
        self._check_rows(rows.effective_size + is_pool * len(rows.unlabelled), query)
        if limits.least_cell > 1:
            key, least = (query.design, limits.least_cell), limits.least_cell
            self.site.remember("cells", key, lambda: _check_cells(design, rows, least))
            if isinstance(query, OnGrid):
                _check_grid(Gridded.of(self.site, query).counts(), least)
        grown = list(dict.fromkeys([*working, *_hessian_terms(query, design)]))
        if query.disclosure.hessian_terms:
            self.check_working_set(query, len(grown))
        return grown

    def _check_cohorts(self, query: CohortQuery[Any]) -> None:
        columns = self.policy.columns
        allowed = None if columns is None else (*columns, *(self.policy.outcomes or ()))
        for cohort in query.all_cohorts:
            _check_listed(cohort.entries, allowed, "columns")
            for name, entry in cohort.entries.items():
                self._check_level_count(name, len(entry.levels))
        for text in designs_of(query):
            self._check_columns(Design.from_text(text))
        self._check_rows(cohort_limits.rows_of(self.site, query), query)
        cohort_limits.check(self.site, query, self.policy, self.limits(query).least_cell)

    def _check_gaps(self, query: DesignQuery[Any]) -> None:
        cases = self.site.cases(query.design)
        if (least := self.limits(query).least_cell) > 1 and not isinstance(query, Overlap):
            key = (query.design, least)
            self.site.remember("gaps", key, lambda: gap_limits.check_cells(cases, least))
        for fit in query.steps if isinstance(query, HeldOut) else [query]:
            if isinstance(fit, FitQuery) and fit.equations and not self._is_hidden(query):
                gap_limits.check_regressions(cases, fit.equations, self.policy.least_gaps)

    def _check_bins(self, query: Judge) -> None:
        if query.least_cell < self.policy.limits.least_cell or query.masked > self.masked_among:
            raise RefusalError(
                "the validation's bins could hold fewer rows than its policy requires "
                "(policy.least_cell); run the study again from the start"
            )

    def _check_columns(self, design: Design) -> None:
        outcome, policy = design.plan.formula.outcome_columns, self.policy
        used = [*design.columns, *design.plan.sampling_columns]
        _check_listed(used, policy.columns, "columns")
        _check_listed(outcome, policy.outcomes, "outcomes")
        self._check_present(name for name in [*used, *outcome] if name not in design.plan.imputable)
        for name, entry in design.plan.entries.items():
            self._check_level_count(name, len(entry.levels))

    def _check_present(self, names: Iterable[str]) -> None:
        # The table's own error would suggest its columns' names, which may not leave.
        if absent := [name for name in names if not self.site.table.lookup.matches(name)]:
            raise InputError(f"it has no {listed('column', absent)}; add or rename it there")

    def _check_level_count(self, name: str, count: int) -> None:
        if count > self.policy.most_levels:
            raise RefusalError(
                f"column '{name}' has more than the {self.policy.most_levels} levels that its "
                "policy allows (policy.most_levels); group the levels, or leave the column out"
            )

    def _check_level_names(self, query: Levels) -> None:
        names, least = query.columns, self.policy.limits.least_cell
        if query.may_be_absent:
            names = [name for name in names if self.site.table.lookup.matches(name)]
        self._check_present(names)
        for name in names:
            gaps = query.missing.get(name, [])
            codes, labels = blank(self.site.table.column(name), gaps).as_labels()
            self._check_level_count(name, len(labels))
            counts = np.bincount(codes[codes >= 0])
            if counts[counts < least].any():
                raise _rare(f"a level of column '{name}'", least)

    def _check_rows(self, rows: float, query: Query[Any]) -> None:
        least = self.limits(query).least_rows
        if rows < least - 1e-9 and not self.is_study_wide("least_rows", query):
            raise RefusalError(
                f"it has fewer than the {counted(least, 'complete row')} that its policy requires "
                "(policy.least_rows); leave out columns with many gaps, or "
                + self.remedy("least_rows", query)
            )


def _check_listed(used: Iterable[str], allowed: Sequence[str] | None, key: str) -> None:
    keys = set(map(fold, allowed or ()))
    if allowed is not None and (barred := [name for name in used if fold(name) not in keys]):
        raise RefusalError(
            f"its policy does not list {listed('column', barred)} under policy.{key}; "
            "change the model, or have its owner list it"
        )


def _check_cells(design: Design, rows: Rows, least: int) -> None:
    for (name, _), count in zip(design.term_levels(), rows.level_counts, strict=True):
        if 0 < count < least:
            raise _rare(f"a level of column '{name}'", least)
    apart, names = rows.apart()[0], (*design.terms, design.outcome)
    if len(rare := np.flatnonzero((apart > 0) & (apart < least))):
        raise _rare(f"the rare side of '{names[rare[0]]}'", least)


def _check_grid(counts: Floats, least: int) -> None:
    """The last risk sets are the smallest, so the rows still at risk count as a cell too."""
    cells = np.append(counts, at_risk(counts))
    if ((cells > 0) & (cells < least)).any():
        raise _rare("an interval of time", least)


def _rare(what: str, least: int) -> RefusalError:
    return RefusalError(
        f"{what} has fewer than the {least} rows that its policy requires (policy.least_cell); "
        "merge levels, leave the column out, or use secure sums with a codebook"
    )


def _hessian_terms(query: Query[Any], design: Design) -> list[str]:
    has_intercept = isinstance(query, ScaledQuery) and query.intercept == "shared"
    names = ("",) * has_intercept + design.terms
    found = []
    for key in query.disclosure.hessian_terms:
        terms = getattr(query, key)
        is_list = terms.ndim == 1 and len(set(terms)) == len(terms)
        if not is_list or ((terms < 0) | (terms >= len(names))).any():
            raise MalformedError(f"its '{key}' is not a list of the model's terms")
        found += [names[term] for term in terms]
    return found
