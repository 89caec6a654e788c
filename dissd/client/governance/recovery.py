"""Rebuilding a damaged state folder, without renewing the budget or approving a roster."""

from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from dissd.client.governance import audit
from dissd.client.governance.ledger import AUDIT_LOG, LEDGER, Ledger
from dissd.client.governance.policy import Policy
from dissd.support.database import NewerFormatError
from dissd.support.errors import InputError
from dissd.support.files import read_bytes, write_atomically
from dissd.transport.identity.roster import Roster

_NOBODY = {"coordinator": "", "sites": {}}


def recover(folder: Path, roster: Roster, policy: Policy) -> Iterator[str]:
    """Keep what either file still proves, and assume the worst of the rest. Yields what it did."""
    budget, privacy = policy.budget, policy.privacy
    suffix = datetime.now(UTC).strftime(".before-%Y%m%dT%H%M%S%f")
    try:
        ledger = Ledger(folder)
    except NewerFormatError:
        raise
    except InputError:
        for path in folder.glob(LEDGER + "*"):
            path.rename(path.with_name(f"damaged-{path.name}{suffix}"))
        ledger = Ledger(folder)
        yield "The damaged ledger is set aside. Delete it once you need it no more."
    path = folder / AUDIT_LOG
    with closing(ledger), ledger.transaction():
        logged, spent, approved, is_whole = audit.Head(), 0, None, False
        with suppress(audit.DamagedStateError):
            for entry, head in audit.verified(path, ledger.head):
                logged, spent = head, audit.spent_after(spent, entry)
                ledger.spend_privacy(audit.privacy_spent(entry))
                if "draw" in entry:
                    ledger.close_for_good(entry["run"])
                if entry.get("outcome") in ("approved", *audit.OPENINGS):
                    approved = entry.get("roster")
            is_whole = logged.entries > 0
        ledger.end_run()
        ledger.withdraw_approvals()
        if is_whole:
            ledger.spend(spent)
            ledger.approve(roster.to_json() if approved == roster.fingerprint else _NOBODY)
        else:
            # Nothing shows that the ledger is the latest one.
            ledger.spend(max(budget, ledger.spent))
            ledger.approve(_NOBODY)
            yield "No whole log shows what was spent, so the budget counts as spent: `dissd reset`."
            ledger.spend_privacy(privacy.total if privacy else 0)
        if path.is_file():
            write_atomically({path.with_name(path.name + suffix): read_bytes(path)}, private=True)
            yield f"The lines so far are in {path.name}{suffix}."
        is_approved = ledger.roster != _NOBODY
        event = {"action": "recover", "outcome": "recover", "log_was_whole": is_whole}
        head = max(ledger.head, logged, key=lambda head: head.entries)
        ledger.begin_log(head, event | {"roster": roster.fingerprint if is_approved else ""})
        if not is_approved:
            yield "No roster is approved. Compare its fingerprint, then run `dissd approve`."
        yield f"{ledger.spent:,} of the budget's {budget:,} exchanges are spent."
        if privacy:
            yield privacy.standing(ledger.privacy_spent)
