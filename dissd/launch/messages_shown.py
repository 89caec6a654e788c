"""What a dry run tells a site's owner of the replies: a summary, and then each one once."""

from collections.abc import Iterable, Iterator
from typing import Any

from dissd.client.governance.approval import loss_of
from dissd.client.governance.enforcement import Enforcement
from dissd.data.design.design import Design
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.queries.variation import SiteSpread
from dissd.protocol.query import Query


class MessagesShown:
    def __init__(self, rules: Enforcement) -> None:
        self._rules = rules
        among = rules.masked_among
        self._sums = f"sums, masked among {among} sites" if among else "sums, in the clear"
        self._queries: dict[tuple[str, str], Query[Any]] = {}
        self._designs: list[Design] = []
        self._losses: set[str | None] = set()

    def add(self, queries: Iterable[Query[Any]], design: Design | None = None) -> None:
        self._designs += [design] if design else []
        for query in queries:
            self._queries.setdefault((query.action, self._fate(query)), query)
            self._losses.add(loss_of(query))

    def summary(self) -> Iterator[str]:
        """A line for each way in which something leaves."""
        titles: dict[str, dict[str, None]] = {}
        for (_, fate), query in self._queries.items():
            title = query.disclosure.title
            titles.setdefault(fate, {})[title[0].lower() + title[1:]] = None
        yield "The study may ask for:"
        yield from (f"- [{fate}] {'; '.join(names)}." for fate, names in titles.items())

    def details(self) -> Iterator[str]:
        idle = self._idle_clauses()
        for (action, fate), query in self._queries.items():
            first, *rest = query.disclosure.contents.split("; ")
            clauses = [first, *(clause for clause in rest if not clause.startswith(idle))]
            yield f"  {action}: {'; '.join(clauses)} [{fate}]"

    def _idle_clauses(self) -> tuple[str, ...]:
        """How the clauses begin that are about what no analysis of this study has."""
        plans = [design.plan for design in self._designs]
        applies = {
            "with --impute,": any(plan.fills is not None for plan in plans),
            "with --proxy,": any(plan.proxy_columns for plan in plans),
            "in a Cox model,": any(plan.formula.times for plan in plans),
            "with random intercepts,": any(key[0] == SiteSpread.action for key in self._queries),
            "two derivatives for a negative binomial": "negative-binomial" in self._losses,
        }
        return tuple(opening for opening, is_used in applies.items() if not is_used)

    def _fate(self, query: Query[Any]) -> str:
        kind, allowed = query.disclosure, self._rules.policy.allow
        if lacking := [name for name in self._rules.permissions(query) if name not in allowed]:
            return f'refused, without "{lacking[0]}"'
        if not kind.has_sums:
            return "not a sum, in the clear"
        if kind.extras in allowed:
            return f"{self._sums}; also {PERMISSIONS[kind.extras]}, in the clear"
        return self._sums
