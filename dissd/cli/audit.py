"""`dissd audit`."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from dissd.cli.join import SitePath
from dissd.support.console import out, plain
from dissd.support.errors import InputError
from dissd.support.wording import counted


def command(site_file: SitePath) -> None:
    """Verify a site's audit log, and summarise what left the site."""
    from dissd.client.governance import audit
    from dissd.client.governance.ledger import AUDIT_LOG, Ledger
    from dissd.client.site_file import load_site_file

    file = load_site_file(site_file)
    path = file.state / AUDIT_LOG
    if not file.state.is_dir():
        raise InputError(f"there is no audit log yet: the site has never run from {file.state}")
    ledger, head = Ledger(file.state), audit.Head()
    groups: dict[str | int, list[dict[str, Any]]] = {}
    for entry, head in audit.verified(path, ledger.head):
        groups.setdefault(entry.get("run") or head.entries, []).append(entry)
    for entries in groups.values():
        for line in _summary(entries):
            out.print(plain(line), soft_wrap=True)
    out.print(f"\n{ledger.spent:,} of the budget's {file.policy.budget:,} exchanges are spent.")
    intact = f"The chain of {counted(head.entries, 'line')} in {path} is intact. Its last hash is"
    out.print(f"{plain(intact)}\n{head.hash}", soft_wrap=True)


def _summary(entries: list[dict[str, Any]]) -> Iterator[str]:
    first = entries[0]
    when = f"{first['time'][:19].replace('T', ' ')} UTC"
    if not first.get("run"):
        detail = first.get("reason") or first.get("roster") or f"{first.get('spent')} were spent"
        yield f"{when}  {first['action']}: {first['outcome']} ({detail})"
        return
    study = next((entry["study"] for entry in entries if "study" in entry), "")
    yield f"{when}  study '{study}', run {first['run'][:8]}, roster {first['roster']}"
    sent = [entry for entry in entries if entry["outcome"] in ("sent", "repeated")]
    for action, count in Counter(entry["action"] for entry in sent).items():
        same = [entry for entry in sent if entry["action"] == action]
        kinds = {name.partition("/")[0] for entry in same for name in entry["shapes"]}
        parts = ["masked sums"] * ("masked" in kinds) + ["plain sums"] * bool(
            kinds & {"sums", "wide"}
        )
        if extras := sorted({name for entry in same for name in entry.get("not_sums", ())}):
            parts.append(f"not sums: {', '.join(extras)}")
        size = sum(entry["bytes"] for entry in same)
        yield f"  {count:>3} x {action:<18}{size:>12,} bytes  {'; '.join(parts)}".rstrip()
    for entry in entries:
        if entry["outcome"] == "refused":
            yield f"  refused {entry['action']}: {entry['reason']}"
        if entry["outcome"] == "ended":
            yield f"  ended: {entry['reason'] or 'the study has an answer'}"
