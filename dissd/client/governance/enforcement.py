"""Applying a site's policy: to a request before any sum is formed, and to its reply."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dissd.client.governance.policy import Limits, Policy
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.rows import Rows
from dissd.data.tables.conform import blank
from dissd.data.tables.names import fold
from dissd.protocol import limits as ladder
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.columns import Levels
from dissd.protocol.queries.describe import Describe
from dissd.protocol.queries.model import DesignQuery, ScaledQuery
from dissd.protocol.query import Query
from dissd.support.errors import InputError, RefusalError
from dissd.support.wording import counted, listed


@dataclasses.dataclass(frozen=True)
class Enforcement:
    site: Site
    policy: Policy
    masked_among: int
    """The number of sites that share secure sums, or 0 without them."""

    def limits(self, query: Query[Any]) -> Limits:
        return self._limits(singled_out=query.disclosure.needs is not None)

    def admit(self, query: Query[Any], working: Sequence[str] = ()) -> list[str]:
        """Refuse a request that the policy rules out. Returns the working set after it."""
        self._check_secure_sums()
        for permission in self.permissions(query):
            self.require(permission)
        if isinstance(query, DesignQuery):
            return self._check_model(query, working)
        self._check_rows(len(self.site.table), self.policy.limits)
        if isinstance(query, Levels):
            self._check_level_names(query)
        return list(working)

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
        if isinstance(query, Describe):
            reply = self._with_limits(query.design, reply)
        if query.disclosure.extras in self.policy.allow:
            return reply
        return dataclasses.replace(reply, own={}, info={})

    def working_limit(self, design: str) -> int:
        rows = self.site.rows(design).effective_size
        share = self._limits(singled_out=False).working_share
        # A site without a labelled row sends only zeros.
        return math.floor(share * rows + 1e-9) if rows else 2**31

    def _limits(self, *, singled_out: bool) -> Limits:
        is_hidden = self.masked_among and not singled_out
        return self.policy.secure_limits if is_hidden else self.policy.limits

    def _with_limits(self, design: str, reply: Reply) -> Reply:
        """With the sums by which the coordinator applies this site's limits to the whole study."""
        policy, rows = self.policy, self.site.rows(design)
        sites = policy.least_sites if policy.secure_sums else 0
        marks = ladder.marks(self.working_limit(design), policy.limits.least_cell, sites)
        apart, squares = rows.apart()
        sums = {**reply.sums, "limits": marks, "apart": apart}
        wide = {**reply.wide, "apart_squares": np.array([squares, np.zeros_like(squares)])}
        return dataclasses.replace(reply, sums=sums, wide=wide)

    def _check_secure_sums(self) -> None:
        policy = self.policy
        if policy.secure_sums and not self.masked_among:
            raise RefusalError(
                "its policy requires secure sums; set secure_sums = true in the study file"
            )
        if 0 < self.masked_among < policy.least_sites:
            raise RefusalError(
                f"its policy requires secure sums among {policy.least_sites} sites or more "
                f"(policy.least_sites), and the roster has {self.masked_among}"
            )

    def _check_model(self, query: DesignQuery[Any], working: Sequence[str]) -> list[str]:
        design, limits = Design.from_text(query.design), self.limits(query)
        self.site.remember("allowed", query.design, lambda: self._check_columns(design))
        if query.disclosure.rows == "cases":
            self._check_rows(int(design.cases(self.site.table).labelled().sum()), limits)
            return list(working)
        rows = self.site.rows(query.design)
        is_pool = query.disclosure.rows == "covariates"
        self._check_rows(rows.effective_size + is_pool * len(rows.unlabelled), limits)
        if limits.least_cell > 1:
            key, least = (query.design, limits.least_cell), limits.least_cell
            self.site.remember("cells", key, lambda: _check_cells(design, rows, least))
        grown = list(dict.fromkeys([*working, *_hessian_terms(query, design)]))
        if len(grown) > self.working_limit(query.design):
            raise RefusalError(
                f"its policy allows fewer than the {len(grown)} Hessian columns that this run asks "
                "for (policy.working_share); use --select sparse, or keep fewer terms"
            )
        return grown

    def _check_columns(self, design: Design) -> None:
        outcome, policy = design.plan.formula.outcome.columns, self.policy
        used = [*design.columns, *design.plan.sampling_columns]
        _check_listed(used, policy.columns, "columns")
        _check_listed(outcome, policy.outcomes, "outcomes")
        self._check_present([*used, *outcome])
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
        self._check_present(names)
        for name in names:
            gaps = query.missing.get(name, [])
            codes, labels = blank(self.site.table.column(name), gaps).as_labels()
            self._check_level_count(name, len(labels))
            counts = np.bincount(codes[codes >= 0])
            if counts[counts < least].any():
                raise _rare(f"a level of column '{name}'", least)

    def _check_rows(self, rows: float, limits: Limits) -> None:
        if rows < limits.least_rows - 1e-9:
            raise RefusalError(
                f"it has fewer than the {counted(limits.least_rows, 'complete row')} that its "
                "policy requires (policy.least_rows); leave out columns with many gaps"
            )


def _check_listed(used: Iterable[str], allowed: Sequence[str] | None, key: str) -> None:
    keys = set(map(fold, allowed or ()))
    if allowed is not None and (barred := [name for name in used if fold(name) not in keys]):
        raise RefusalError(
            f"its policy does not list {listed('column', barred)} under policy.{key}; "
            "change the model, or ask the site's owner"
        )


def _check_cells(design: Design, rows: Rows, least: int) -> None:
    for (name, _), count in zip(design.term_levels(), rows.level_counts, strict=True):
        if 0 < count < least:
            raise _rare(f"a level of column '{name}'", least)
    apart, names = rows.apart()[0], (*design.terms, design.outcome)
    if len(rare := np.flatnonzero((apart > 0) & (apart < least))):
        raise _rare(f"the rare side of '{names[rare[0]]}'", least)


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
