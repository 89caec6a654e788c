"""What the proxies bought."""

from collections.abc import Iterator

from dissd.results.report.findings import Findings
from dissd.results.report.section import Section
from dissd.results.report.tables import Row, Table
from dissd.support.types import Json
from dissd.support.wording import counted, listed

_NOTHING = 1.05
"""Rows that are worth less than this times the labelled ones have bought nothing to speak of."""


def section(found: Findings) -> Section | None:
    if not (proxy := found.record.get("proxy")):
        return None
    rows = [_row(found, term) for term in found.shown if term.get("se_labelled_only")]
    heads = ["Term", f"{found.level} CI", "From labelled rows alone", "Width"]
    table = Table(heads, rows, list(_notes(proxy)))
    return Section("proxies", "What the unlabelled rows bought", [table], methods=_methods(proxy))


def _row(found: Findings, term: Json) -> Row:
    keys = ("estimate", "se", "ci_low", "ci_high")
    alone = term | {key: term.get(f"{key}_labelled_only") for key in keys}
    cells = [found.effect(one)[1] for one in (term, alone)]
    now, before = ((one["ci_high"] or 0) - (one["ci_low"] or 0) for one in (term, alone))
    return Row(found.label(term["name"]), [*cells, f"{now / before:.0%}" if before > 0 else ""])


def _notes(proxy: Json) -> Iterator[str]:
    labelled, worth, more = proxy["labelled"], proxy["worth"] or 0, proxy["more_reviews"]
    if worth > _NOTHING * labelled:
        whole, gain = (round(rows, 2 - len(str(rows))) for rows in (worth, worth - labelled))
        yield (
            f"For the median term, the {counted(labelled, 'labelled row')} are now worth about "
            f"{whole:,}: as much as some {gain:,} more reviews."
        )
    else:
        yield f"The unlabelled rows added next to nothing to the {labelled:,} labelled ones."
    yield (
        f"In held-out labelled rows, the {'proxies' if proxy['proxies'] else 'strata'} explain "
        f"{max(proxy['explained'], 0):.0%} of the outcome's variance that the terms leave."
    )
    if not more:
        return
    where = f"at site '{more['site']}'" if more["site"] else "shared out as the others were"
    yield (
        f"Another {more['reviews']:,} reviews would narrow the intervals by about "
        f"{more['narrowing']:.1%}, {where}."
    )


def _methods(proxy: Json) -> list[str]:
    source = (
        f"the terms and {listed('column', proxy['proxies'], 8)}"
        if proxy["proxies"]
        else "the terms"
    )
    within = f" and strata of '{name}'" if (name := proxy["labelled_by"]) else ""
    return [
        f"Rows without the outcome were used by prediction-powered inference. The outcome was "
        f"predicted from {source} by a ridge regression that each site recalibrated, and the "
        "predictions were corrected by the labelled rows' leave-one-out errors, over the share "
        "labelled. Sites were weighted by the inverse variance of their corrected predictions.",
        f"This assumes that rows were labelled at random within sites{within}.",
    ]
