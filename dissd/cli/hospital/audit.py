"""`dissd audit`."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dissd.cli.hospital.join import SitePath
from dissd.support.console import out, plain
from dissd.support.errors import InputError
from dissd.support.wording import counted, quoted

if TYPE_CHECKING:
    from dissd.client.governance.audit import Head


def command(
    site_file: SitePath,
    rotate: Annotated[
        bool,
        typer.Option("--rotate", help="Then move the lines so far to a file that you may archive."),
    ] = False,
    archive: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Verify a rotated file instead.")
    ] = None,
) -> None:
    """Verify a site's audit log, and summarise what left the site."""
    from dissd.client.governance import audit
    from dissd.client.governance.ledger import AUDIT_LOG
    from dissd.client.site_file import load_site_file
    from dissd.transport.identity.roster import Roster

    file = load_site_file(site_file)
    if archive is not None:
        if rotate or not archive.is_file():
            raise InputError("--archive takes a file that --rotate wrote earlier, and no --rotate")
        _show(archive, list(audit.verified(archive, audit.Head())))
        return
    if not file.has_run:
        raise InputError(f"there is no audit log yet: the site has never run from {file.state}")
    path = file.state / AUDIT_LOG
    # A running site waits for this block, so nothing is printed in it.
    with closing(file.ledger()) as ledger, ledger.transaction():
        lines, spent = list(audit.verified(path, ledger.head)), ledger.spent
        approved, privacy_spent = ledger.roster, ledger.privacy_spent
        roster = Roster(**approved).fingerprint if approved and approved["sites"] else ""
        moved = ledger.rotate_log(roster) if rotate and lines else None
    _show(path, lines)
    out.print(f"{spent:,} of the budget's {file.policy.budget:,} exchanges are spent.")
    if file.policy.privacy:
        out.print(file.policy.privacy.standing(privacy_spent), soft_wrap=True)
    if moved:
        out.print(plain(f"These lines are now in {moved}, which you may move."), soft_wrap=True)


def _show(path: Path, lines: list[tuple[dict[str, Any], "Head"]]) -> None:
    groups: dict[str | int, list[dict[str, Any]]] = {}
    for entry, head in lines:
        groups.setdefault(entry.get("run") or head.entries, []).append(entry)
    for entries in groups.values():
        for line in _summary(entries):
            out.print(plain(line), soft_wrap=True)
    if lines and (first := lines[0][0])["number"] > 1:
        out.print(
            f"\nIt follows line {first['number'] - 1:,}, whose hash is\n{plain(first['previous'])}"
        )
    intact = f"The chain of {counted(len(lines), 'line')} in {path} is intact."
    last = f" Its last hash is\n{lines[-1][1].hash}" if lines else ""
    out.print(f"\n{plain(intact)}{last}", soft_wrap=True)


def _summary(entries: list[dict[str, Any]]) -> Iterator[str]:
    from dissd.numerics.zcdp import UNIT

    first = entries[0]
    for entry in (entry for entry in entries if "renewed" in entry):
        yield f"{entry['time'][:10]}: the budget of exchanges began a new {entry['renewed']}"
    when = f"{first['time'][:19].replace('T', ' ')} UTC"
    if not first.get("run"):
        detail = first.get("reason") or first.get("study") or first.get("roster")
        detail = detail or f"{first.get('spent', first.get('budget_spent'))} were spent"
        yield f"{when}  {first['action']}: {first['outcome']} ({detail})"
        yield from _subjects(entries)
        return
    study = next((entry["study"] for entry in entries if "study" in entry), "")
    yield f"{when}  study '{study}', run {first['run'][:8]}, roster {first['roster']}"
    yield from _subjects(entries)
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
    if charges := {entry["round"]: entry["costs"] for entry in entries if "costs" in entry}:
        cost = sum(sum(costs.values()) for costs in charges.values())
        yield f"  with noise, at a privacy cost of ρ = {cost * UNIT:.4f}"
    for entry in entries:
        if entry["outcome"] == "refused":
            yield f"  refused {entry['action']}: {entry['reason']}"
        if entry["outcome"] == "ended":
            kept = f", kept as {entry['result']}" if entry.get("result") else ""
            yield f"  ended: {entry['reason'] or 'the study has an answer'}{kept}"


def _subjects(entries: list[dict[str, Any]]) -> Iterator[str]:
    lines = []
    for entry in entries:
        lines += [f"  table {entry['table']}"] if "table" in entry else []
        for model in entry.get("models", ()):
            more = f" + {len(model['terms']) - 30:,} more" if len(model["terms"]) > 30 else ""
            lines.append(f"  model {model['outcome']} ~ {' + '.join(model['terms'][:30])}{more}")
            lines.append(f"  columns {quoted(model['columns'], 30)}")
        lines += [f"  columns {quoted(entry['columns'], 30)}"] if entry.get("columns") else []
        if "complete" in entry:
            lines.append(f"  only the rows that have {quoted(entry['complete'], 30)}")
        lines += [f"  loss {entry['loss']}"] if "loss" in entry else []
    yield from dict.fromkeys(lines)
