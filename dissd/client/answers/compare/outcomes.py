"""The outcome and the negative controls, in the rows of a comparison."""

from dataclasses import dataclass

import numpy as np

from dissd.client.site import Site
from dissd.data.design.design import Design
from dissd.numerics.risk_sets import RiskSets
from dissd.protocol.messages import MalformedError
from dissd.support.types import Flags, Floats


@dataclass(frozen=True)
class Outcome:
    name: str
    y: Floats
    known: Flags
    """A row with a gap leaves this outcome's analysis, and no other. Its y is 0."""
    risk_sets: RiskSets | None
    """Of the known rows."""

    @classmethod
    def whole(cls, name: str, y: Floats, risk_sets: RiskSets | None = None) -> "Outcome":
        return cls(name, y, np.ones(len(y), bool), risk_sets)


def controls_of(site: Site, design: str, controls: list[str]) -> list[Outcome]:
    def read() -> list[Outcome]:
        rows = site.cases(design).labelled()
        found = [_control(site, Design.from_text(text), rows) for text in controls]
        if len({control.risk_sets is None for control in found}) > 1:
            raise MalformedError("only some of its negative controls have a time")
        return found

    return site.remember("controls", (design, *controls), read) if controls else []


def _control(site: Site, design: Design, rows: Flags) -> Outcome:
    if design.columns or any(f.column is None for f in design.plan.formula.left_side):
        raise MalformedError("a negative control is more than a column")
    cases = design.cases(site.table)
    known = rows & cases.labelled()
    times, sets, y = cases.follow_up(known), None, np.zeros(rows.sum())
    if times is not None:
        sets = RiskSets(*times.spans, times.event, efron=times.ties == "efron")
    y[known[rows]] = cases.outcome(known)
    return Outcome(design.outcome, y, known[rows], sets)
