"""A site's counts before a study's analyses. No cell and no name of its own is among them."""

import numpy as np

from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.survey.check import check_columns
from dissd.data.tables.column import Kind
from dissd.protocol.messages import Reply
from dissd.protocol.queries.consortium import FINDINGS, Check, Overlap
from dissd.support.types import Flags, Floats


def check(site: Site, query: Check) -> Reply:
    table = site.table
    own = {name: table.find(name) for name in query.columns if len(table.lookup.matches(name)) == 1}
    report = check_columns(table, own.values(), query.book)
    findings = np.zeros((len(query.columns), len(FINDINGS)))
    for row, name in zip(findings, query.columns, strict=True):
        if name not in own:
            row[0] = 1
            continue
        column = report.columns[own[name]]
        is_text = table.column(name).kind is Kind.CATEGORY
        row[1:] = is_text, not column.usable, column.missing, column.out_of_range, column.unmatched
    holders = [
        name in own and bool((report.columns[own[name]].levels or {}).get(level))
        for name, level in query.levels
    ]
    counts = [report.rows, report.complete if len(own) == len(query.columns) else 0]
    sums = {"counts": counts, "findings": findings, "holders": holders}
    return Reply(
        {name: np.array(values, np.float64) for name, values in sums.items()},
        info={"counts": counts, "findings": findings.astype(int).tolist()},
    )


def overlap(site: Site, query: Overlap) -> Reply:
    """Two analyses with proxies also sum over unlabelled rows, which lie below the diagonal."""
    cases = [Design.from_text(text).cases(site.table) for text in (query.design, *query.others)]
    differences = _differences([one.labelled() for one in cases])
    has_proxies = np.array([bool(one.plan.proxy_columns) for one in cases])
    both = np.tril(np.outer(has_proxies, has_proxies))
    differences[both] = _differences([one.complete & ~one.labelled() for one in cases])[both]
    return Reply({"differences": differences})


def _differences(rows: list[Flags]) -> Floats:
    used = np.array(rows, np.float64)
    only_first = used @ (1 - used).T
    return np.asarray(only_first + only_first.T)
