"""The request behind a prediction model's crude estimates."""

from collections.abc import Mapping
from dataclasses import dataclass

from dissd.data.design.design import Design
from dissd.protocol.disclosure import Disclosure
from dissd.protocol.messages import Answer, Shape
from dissd.protocol.queries.model import DesignQuery
from dissd.support.types import Floats


@dataclass(frozen=True, kw_only=True)
class LevelEvents(DesignQuery[Floats | None]):
    action = "query.level_events"
    disclosure = Disclosure(
        title="Events by level",
        contents="with `validate` and an outcome of 0 or 1: the events in each factor's levels",
    )

    def sums(self) -> Mapping[str, Shape]:
        return {"events": (Design.from_text(self.design).level_slots,)}

    def read(self, answer: Answer) -> Floats | None:
        return answer.totals.get("events")
