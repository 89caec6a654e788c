"""Applying a site's policy, as the catalogue says for each request."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dissd.client.governance.catalogue import CATALOGUE
from dissd.client.governance.rules import columns, permissions
from dissd.client.governance.rules.context import Context
from dissd.data.design.design import Design
from dissd.protocol.messages import Reply
from dissd.protocol.query import Query


@dataclass(frozen=True)
class Enforcement(Context):
    def admit(self, query: Query[Any], working: Sequence[str] = ()) -> list[str]:
        """Refuse a request that the policy rules out. Returns the working set after it."""
        at = replace(self, working=list(working))
        for rule in CATALOGUE[query.action].admit:
            rule(at, query)
        return at.working

    def admit_design(self, design: Design) -> None:
        """The checks that look at no row, which are all that a private request meets."""
        permissions.secure_sums(self)
        columns.of_design(self, design)

    def release(self, query: Query[Any], reply: Reply) -> Reply:
        """The reply without what may not leave."""
        for screen in CATALOGUE[query.action].release:
            reply = screen(self, query, reply)
        return reply
