"""The reply to a private request. What is wrong with a row is for the site's owner alone."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from dissd.client.answers.private import noise
from dissd.client.answers.private.parts import bounded_sums
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.separate_rows import SeparateRows
from dissd.data.tables.column import PROBLEMS, UNUSABLE, Kind
from dissd.data.tables.table import Table
from dissd.protocol.messages import Reply
from dissd.protocol.queries.private import Private
from dissd.support.errors import InputError
from dissd.support.types import Floats
from dissd.support.wording import counted, listed

_MOST_KEPT_NUMBERS = 50_000_000

_log = logging.getLogger("dissd.site")


def release(site: Site, query: Private, honest_sites: int = 1) -> Reply:
    """A site that nothing masks adds all of the noise itself."""
    check(site, query)
    if not query.costs:  # What is free must not touch a row.
        return Reply()
    sums = bounded_sums(query, _batches(site, query.design))
    scales = {name: noise.share_of_noise(query.costs[name], honest_sites) for name in sums}
    return Reply({n: noise.with_noise(sums[n], scales[n]).astype(np.float64) for n in sums})


def check(site: Site, query: Private) -> None:
    """All that can stop an answer. It looks at the request and at the table's header."""
    noise.require_sampler()
    query.check()
    check_header(site.table, Design.from_text(query.design))


def check_header(table: Table, design: Design) -> None:
    names = [*design.columns, *design.plan.formula.outcome.columns]
    if absent := [name for name in names if len(table.lookup.matches(name)) != 1]:
        raise InputError(f"it has no single {listed('column', absent)}; add or rename it there")
    for name in names:
        if (column := table.others.get(table.find(name))) and column.kind in UNUSABLE:
            raise InputError(f"column '{name}' {PROBLEMS[column.kind]}")


def remarks(rows: SeparateRows) -> Iterator[str]:
    """For the owner, once the rows' batches have been read."""
    table = rows.table
    for name, wrong in rows.faults.items():
        yield (
            f"'{name}' has a bad cell or a value outside the codebook in "
            f"{counted(int(wrong.sum()), 'row')}, first in {table.place(int(wrong.argmax()))}; "
            "a private study leaves such rows out"
        )
    for name, column in table.others.items():
        codes = column.as_labels()[0][rows.complete] if column.kind is Kind.IDENTIFIER else None
        if codes is not None and np.bincount(codes[codes >= 0]).max(initial=0) > 1:
            yield (
                f"'{name}' marks several rows; a patient with k rows has less privacy, as at k² "
                "times the cost, and the intervals are too narrow; keep one row for each"
            )


def _batches(site: Site, text: str) -> Iterable[tuple[Floats, Floats]]:
    """A large design is built anew for each request, so that no request can exhaust memory."""
    design = Design.from_text(text)

    def read() -> Iterator[tuple[Floats, Floats]]:
        rows = SeparateRows(design, site.table)
        yield from rows.batches()
        for remark in remarks(rows):
            _log.warning("site '%s': %s", site.name, remark)

    if len(site.table) * len(design.terms) > _MOST_KEPT_NUMBERS:
        return read()
    return site.remember("separate rows", text, lambda: list(read()))
