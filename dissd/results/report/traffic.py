"""What the sites sent: how much from each, and what it was."""

import math
from collections import defaultdict

from dissd.protocol.queries import QUERIES
from dissd.results.report import digits
from dissd.results.report.findings import Findings
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json
from dissd.support.wording import counted


def volumes(found: Findings) -> Table:
    keys = ("bytes_sent", "bytes_received")
    sites = [site for site in found.record["sites"] if all(key in site for key in keys)]
    rows = [Row(site["name"], [digits.size(site[key]) for key in keys]) for site in sites]
    if sites:
        totals = [digits.size(sum(site[key] for site in sites)) for key in keys]
        rows.append(Row("All sites", totals, strong=True))
    return Table(["Site", "Sent", "Received"], rows)


def contents(record: Json) -> Table:
    """One row for each kind of request. The remark names the fields that are not sums."""
    by_action: dict[str, list[Json]] = defaultdict(list)
    for exchange in record.get("exchanges", []):
        by_action[exchange["action"]].append(exchange)
    rows = [_row(action, exchanges) for action, exchanges in by_action.items()]
    if record["settings"].get("secure_sums"):
        sums = "Secure sums were on: each site masked its sums, so only the totals could be read."
    else:
        sums = "Secure sums were off: the coordinator could read each site's own sums."
    note = f"{sums} Fields that are not sums are read site by site."
    return Table(["Request", "Rounds", "Asked of", "Sums from a site"], rows, [note])


def _row(action: str, exchanges: list[Json]) -> Row:
    declared = QUERIES.get(action)
    purpose = declared.disclosure.title if declared else exchanges[0].get("purpose") or action
    asked = [exchange.get("sites") for exchange in exchanges]
    names = sorted({site for sites in asked for site in sites or ()})
    who = "all" if None in asked else names[0] if len(names) == 1 else counted(len(names), "site")
    numbers = sum(math.prod(shape) for e in exchanges for shape in e.get("sums", {}).values())
    others = sorted({name for exchange in exchanges for name in exchange.get("not_sums", [])})
    cells = [f"{len(exchanges):,}", who, f"{numbers:,}"]
    return Row(purpose[0].upper() + purpose[1:], cells, ", ".join(others).replace("_", " "))
