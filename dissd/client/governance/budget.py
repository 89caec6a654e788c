"""A site's budget of exchanges: what is left of it, and its renewal by the calendar."""

from datetime import UTC, date, datetime, timedelta

from dissd.client.governance.ledger import Ledger
from dissd.client.governance.policy import Policy
from dissd.support.errors import RefusalError
from dissd.support.wording import counted


def left(policy: Policy, ledger: Ledger) -> int:
    return policy.budget if _is_due(policy, ledger) else max(policy.budget - ledger.spent, 0)


def renew_if_due(policy: Policy, ledger: Ledger) -> bool:
    """The period in which a site first meets the key renews nothing. Privacy is never renewed."""
    is_due = _is_due(policy, ledger)
    if is_due:
        ledger.spend(0)
    if is_due or (policy.renew_budget and ledger.counted_since is None):
        ledger.count_since(_today())
    return is_due


def check_affordable(policy: Policy, remaining: int, needed: int) -> None:
    if needed > remaining:
        period = policy.renew_budget
        raise RefusalError(
            f"the study needs {counted(needed, 'exchange')} or more, and its budget has "
            f"{remaining:,} left (policy.budget); its owner may renew it with `dissd reset`"
            + (f", or wait for the next {period}" if period else "")
        )


def _is_due(policy: Policy, ledger: Ledger) -> bool:
    since, today = ledger.counted_since, _today()
    starts = {
        "week": today - timedelta(today.weekday()),
        "month": today.replace(day=1),
        "quarter": today.replace(month=today.month - (today.month - 1) % 3, day=1),
        "year": today.replace(month=1, day=1),
    }
    return bool(policy.renew_budget and since and since < starts[policy.renew_budget])


def _today() -> date:
    return datetime.now(UTC).date()
