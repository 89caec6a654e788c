"""A site's patients in each cell that a model can isolate."""

import math
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from dissd.client.answers.scaling import described_outcome
from dissd.client.site import Site
from dissd.data.design.crossings import Axis, crossings_of, numbers_crossed
from dissd.data.design.design import Design
from dissd.data.design.rows import Rows
from dissd.data.tables.storage import SparseRows
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.cells import Cells, CellTotals
from dissd.support.types import Floats, Ints


def cells(site: Site, query: Cells) -> Reply:
    rows, terms = site.rows(query.design), query.terms.tolist()
    if not set(numbers_crossed(query.design)) <= set(terms) <= set(range(rows.x.shape[1] + 1)):
        raise MalformedError("its 'terms' are not those of its design")
    outside, powers = np.zeros(len(terms)), np.zeros((2, len(terms)))
    for k, (term, mean, sd) in enumerate(zip(terms, *query.moments, strict=True)):
        z = (_column(rows, term, query.design) - mean) / (sd or 1.0)
        outside[k] = rows.patients_in(np.abs(z)[:, None] > query.reach)[0]
        powers[:, k] = (z**3).sum(), (z**4).sum()
    counts = _counts(site, query.design, dict(zip(terms, query.moments[0], strict=True)))
    return CellTotals(np.concatenate([np.zeros(0), *counts]), outside, powers).to_reply()


def own_cells(site: Site, text: str) -> Iterator[tuple[str, Floats]]:
    """Each crossing's name and counts, as if this site were the whole study."""
    rows = site.rows(text)
    values = {term: np.unique(_column(rows, term, text)) for term in numbers_crossed(text)}
    two_valued = {term for term, own in values.items() if len(own) <= 2}
    cuts = {term: float(own[0]) if len(own) else 0.0 for term, own in values.items()}
    for crossing, counts in zip(crossings_of(text), _counts(site, text, cuts), strict=True):
        yield crossing.name, crossing.isolable(counts, two_valued)


def _column(rows: Rows, term: int, text: str) -> Floats:
    if term == rows.x.shape[1]:
        return described_outcome(rows, Design.from_text(text).plan.outcome_kind)
    return np.asarray(rows.x[:, [term]]).ravel()


def _counts(site: Site, text: str, means: Mapping[int, float]) -> Iterator[Floats]:
    """A row with a gap in one of a crossing's columns may be imputed anywhere, so it is in none."""

    @cache
    def states(axis: Axis) -> tuple[Ints, Floats]:
        cases = site.cases(text)
        gaps = np.sum([cases.lacks(name) for name in axis.factor.columns], axis=0, dtype=np.float64)
        return axis.state_of(cases, rows := cases.labelled(), means), np.asarray(gaps)[rows]

    for crossing in crossings_of(text):
        each, gaps = zip(*map(states, crossing.axes), strict=True)
        cell, known = np.ravel_multi_index(each, crossing.shape), np.flatnonzero(sum(gaps) == 0)
        shape = len(cell), math.prod(crossing.shape)
        members = SparseRows((np.ones(len(known)), (known, cell[known])), shape)
        yield site.rows(text).patients_in(members)
