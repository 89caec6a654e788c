"""A site compares its own columns with the study's, as no total could."""

from collections.abc import Callable, Mapping

import numpy as np

from dissd.client.answers.scaling import described_outcome
from dissd.client.answers.table_one import members_of
from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.data.design.table_one import OVERALL
from dissd.data.survey.unlike import moments_of, verdicts
from dissd.data.tables.storage import SparseRows
from dissd.protocol.messages import MalformedError, Reply
from dissd.protocol.queries.unlike import CohortUnlike, Comparing, Unlike
from dissd.support.types import Floats


def unlike(site: Site, query: Unlike) -> Reply:
    design, rows = Design.from_text(query.design), site.rows(query.design)
    plan, terms = design.plan, {name: k for k, name in enumerate(design.terms)}
    others = {design.outcome: described_outcome(rows, plan.outcome_kind)}
    if rows.follow_up is not None:
        others[plan.formula.times[-1].name] = rows.follow_up.stop

    def column(name: str) -> Floats:
        if name not in terms:
            return others[name]
        cells = rows.x[:, [terms[name]]]
        return np.asarray(cells.toarray() if isinstance(cells, SparseRows) else cells)[:, 0]

    return _compared(query, {*terms, *others}, column, plan.fills or {})


def cohort_unlike(site: Site, query: CohortUnlike) -> Reply:
    members = members_of(site, query.cohort)
    return _compared(query, {*query.agreed.columns}, lambda name: members.cell(name, OVERALL), {})


def _compared(
    query: Comparing, known: set[str], column: Callable[[str], Floats], fills: Mapping[str, float]
) -> Reply:
    names = query.names
    if not names or len(known.intersection(names)) < len(names):
        raise MalformedError("its 'names' are not those of its columns")

    def observed(position: int) -> Floats:
        """The value at which a gap starts is no code of the site's."""
        values, fill = column(names[position]), fills.get(names[position], 0.0)
        return values if float(fill).is_integer() else values[values != fill]

    own = np.hstack([moments_of(column(name)[:, None]) for name in names])
    found = {names[k]: verdict for k, verdict in verdicts(own, query.study, observed).items()}
    return Reply(info={"unlike": found} if found else {})
