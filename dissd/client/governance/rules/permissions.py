"""`secure_sums`, `least_sites` and `allow`: the rules that look at no row."""

import dataclasses
from typing import Any

from dissd.client.governance.privacy_budget import NO_BUDGET
from dissd.client.governance.rules.context import Context
from dissd.protocol.disclosure import PERMISSIONS
from dissd.protocol.messages import Reply
from dissd.protocol.query import Query
from dissd.support.errors import RefusalError


def secure_sums(at: Context, _: object = None) -> None:
    policy = at.policy
    if policy.secure_sums and not at.masked_among:
        raise RefusalError(
            "its policy requires secure sums (policy.secure_sums); set secure_sums = true in "
            "the study file, or have its owner set that key to false"
        )
    if 0 < at.masked_among < policy.least_sites:
        raise RefusalError(
            f"its policy requires secure sums among {policy.least_sites} sites or more "
            f"(policy.least_sites), and the roster has {at.masked_among}; add sites, or "
            "have its owner lower that key"
        )


def allow(at: Context, query: Query[Any]) -> None:
    for permission in at.permissions(query):
        require(at, permission)


def require(at: Context, permission: str) -> None:
    if permission not in at.policy.allow:
        raise RefusalError(
            f"its policy does not let {PERMISSIONS[permission]} leave; its owner may add "
            f'"{permission}" to policy.allow'
        )


def never_exactly(at: Context, query: Query[Any]) -> None:
    """A site with a privacy budget is a `PrivateSite`, which admits its one request itself."""
    raise RefusalError(NO_BUDGET)


def sums_only(at: Context, query: Query[Any], reply: Reply) -> Reply:
    """Leave out what is not a sum, unless the policy allows the request's `extras`."""
    is_allowed = query.disclosure.extras in at.policy.allow
    return reply if is_allowed else dataclasses.replace(reply, own={}, info={})
