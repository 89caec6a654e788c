"""What a rule is given: the site, its policy, and the limits that bind this request."""

from dataclasses import dataclass, field
from typing import Any

from dissd.client.governance.policy import Limits, Policy
from dissd.client.site import Site
from dissd.protocol.query import Query


@dataclass(frozen=True)
class Context:
    site: Site
    policy: Policy
    masked_among: int
    """The number of sites that share secure sums, or 0 without them."""
    working: list[str] = field(default_factory=list, kw_only=True)
    """The terms whose Hessian columns have left in this run. A rule adds to it."""

    def is_hidden(self, query: Query[Any]) -> bool:
        """Whether a secure total hides this site's part in the reply."""
        return self.masked_among > 0 and not query.singles_out

    def limits(self, query: Query[Any]) -> Limits:
        return self.policy.secure_limits if self.is_hidden(query) else self.policy.limits

    def is_study_wide(self, key: str, query: Query[Any]) -> bool:
        """Whether the site leaves a limit to the coordinator, who applies it to the total."""
        return self.is_hidden(query) and key in self.policy.study_wide

    def remedy(self, key: str, query: Query[Any]) -> str:
        """What lifts a limit that the site applies to its own rows."""
        change = "raise" if key == "working_share" else "lower"
        if query.disclosure.needs:
            return f"its owner may {change} that key, since this reply singles the site out"
        if not self.masked_among:
            return f"its owner may {change} that key"
        return f'its owner may add "{key}" to policy.under_secure_sums.study_wide'

    def permissions(self, query: Query[Any]) -> dict[str, str]:
        return query.needs(masked=self.masked_among > 0)
